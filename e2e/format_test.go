package e2e

import (
	"archive/zip"
	"errors"
	"flag"
	"os"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/assert"

	"holdfast/internal/radio"
)

var renewFixture = flag.Bool("renew-fixture", false, "write the data directory in testdata anew; only for a format that no release has")

// storedBackup lies in the fixture, beside the node's own files.
const storedBackup = "backup"

func TestDataDirectoryOfFormat1Opens(t *testing.T) {
	const fixture = "testdata/data-format-1.zip"
	w := start(t, 1, withFlags("--audit-retention", "876000h"))
	n := w.Nodes[0]
	if *renewFixture {
		w.writeFixture(fixture)
		return
	}
	n.Kill()
	archive, err := zip.OpenReader(fixture)
	w.must(err)
	defer archive.Close()
	w.must(errors.Join(os.RemoveAll(n.Dir()), os.CopyFS(n.Dir(), archive)))
	backup := filepath.Join(t.TempDir(), storedBackup)
	w.must(os.Rename(filepath.Join(n.Dir(), storedBackup), backup))

	works := func() {
		assert.Contains(t, w.group(n, fire).Alerts, ann)
		converse(w.register(cat, n, pcmu).join(harbour), w.register(dan, n, pcmu).join(harbour))
		assert.NotContains(t, n.Log(), "level=ERROR")
	}
	w.restart(n)
	assert.Contains(t, w.operate(n, "audit", "--user", ann), "alert-raised")
	works()
	n.Kill()
	w.rebuildFrom(backup)
	works()
}

// writeFixture stores a backup, snapshots, a log and an audit trail. The calls stay up, so that their records are there too.
func (w *world) writeFixture(path string) {
	n, backup := w.Nodes[0], filepath.Join(w.t.TempDir(), storedBackup)
	callee := w.register(bob, n, autoAnswer)
	w.must(callee.Affiliate(w.ctx, rescue))
	caller := w.register(ann, n)
	caller.join(fire, radio.Emergency(), radio.Alert())
	w.operate(n, "backup", backup)
	n.Kill()
	w.rebuildFrom(backup) // Which gives it snapshots.

	caller.leg(caller.CallUser(w.ctx, bob, radio.Emergency(), radio.Alert()))
	callee.preestablish()
	w.operate(n, "audit") // Which brings the trail's files up to date.
	n.Kill()
	w.must(os.Rename(backup, filepath.Join(n.Dir(), storedBackup)))
	w.must(os.RemoveAll(filepath.Join(n.Dir(), "log", "spare")))

	file, err := os.Create(path)
	w.must(err)
	archive := zip.NewWriter(file)
	w.must(errors.Join(archive.AddFS(os.DirFS(n.Dir())), archive.Close(), file.Close()))
}
