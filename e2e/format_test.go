package e2e

import (
	"archive/zip"
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"holdfast/internal/client/radio"
	"holdfast/internal/codec/sdes"
)

// The fixture of a format that no release has yet is written by:
//
//	go test ./e2e -run TestDataDirectoryOfFormat2Opens -renew-fixture
var renewFixture = flag.Bool("renew-fixture", false, "write the data directory in testdata anew; only for a format that no release has")

// storedBackup lies in the fixture, beside the node's own files.
const storedBackup = "backup"

func TestDataDirectoryOfFormat1Opens(t *testing.T) { testFixture(t, 1) }
func TestDataDirectoryOfFormat2Opens(t *testing.T) { testFixture(t, 2) }

// formatOf returns the format of a data directory.
func formatOf(t *testing.T, dir string) int {
	t.Helper()
	var manifest struct{ Format int }
	require.NoError(t, json.Unmarshal([]byte(readText(t, dir, "node.json")), &manifest))
	return manifest.Format
}

// testFixture starts a node on a stored data directory, and then on a stored backup.
func testFixture(t *testing.T, format int) {
	fixture := fmt.Sprintf("testdata/data-format-%d.zip", format)
	tc := start(t, 1, withFlags("--audit-retention", "876000h"))
	n := tc.Nodes[0]
	if *renewFixture {
		require.Equal(t, latestVersion, format, "this build writes only the latest format")
		tc.writeFixture(fixture)
		return
	}
	n.Kill()
	archive, err := zip.OpenReader(fixture)
	tc.must(err)
	defer archive.Close()
	tc.must(errors.Join(os.RemoveAll(n.Dir()), os.CopyFS(n.Dir(), archive)))
	backup := filepath.Join(t.TempDir(), storedBackup)
	tc.must(os.Rename(filepath.Join(n.Dir(), storedBackup), backup))
	require.Equal(t, format, formatOf(t, n.Dir()))

	works := func() {
		assert.Contains(t, tc.group(n, fire).Alerts, ann)
		talkInTurn(tc.register(cat, n, pcmu).join(harbour), tc.register(dan, n, pcmu).join(harbour))
		assert.NotContains(t, n.Log(), "level=ERROR")
		tc.awaitCount(n, latestVersion, "holdfast_cluster_version")
		assert.Equal(t, latestVersion, formatOf(t, n.Dir()))
	}
	tc.restart(n)
	assert.Contains(t, tc.operate(n, "audit", "--user", ann), "alert-raised")
	works()
	n.Kill()
	tc.rebuildFrom(backup)
	works()
}

// writeFixture stores a backup, snapshots, a log and an audit trail. The calls stay up, so that their records are there too.
func (tc *testCluster) writeFixture(path string) {
	n, backup := tc.Nodes[0], filepath.Join(tc.t.TempDir(), storedBackup)
	callee := tc.register(bob, n, autoAnswer)
	tc.must(callee.Affiliate(tc.ctx, rescue))
	caller := tc.register(ann, n, encrypting(sdes.AES128CM80))
	caller.join(fire, radio.Emergency(), radio.Alert())
	tc.operate(n, "backup", backup)
	n.Kill()
	tc.rebuildFrom(backup) // Which gives it snapshots.

	caller.leg(caller.CallUser(tc.ctx, bob, radio.Emergency(), radio.Alert()))
	callee.preestablish()
	tc.operate(n, "audit") // Which brings the trail's files up to date.
	n.Kill()
	tc.must(os.Rename(backup, filepath.Join(n.Dir(), storedBackup)))
	tc.must(os.RemoveAll(filepath.Join(n.Dir(), "log", "spare")))

	file, err := os.Create(path)
	tc.must(err)
	archive := zip.NewWriter(file)
	tc.must(errors.Join(archive.AddFS(os.DirFS(n.Dir())), archive.Close(), file.Close()))
}
