package e2e

import (
	"bytes"
	"os"
	"path/filepath"
	"regexp"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"holdfast/internal/client/radio"
	"holdfast/internal/testbed"
)

// spoil edits the first of a stopped node's files that matches, and returns how to undo that.
func (w *world) spoil(n *testbed.Node, pattern string, edit func([]byte) []byte) (undo func()) {
	w.t.Helper()
	paths, _ := filepath.Glob(filepath.Join(n.Dir(), pattern))
	require.NotEmpty(w.t, paths, pattern)
	content, err := os.ReadFile(paths[0])
	w.must(err)
	w.must(os.WriteFile(paths[0], edit(bytes.Clone(content)), 0o600))
	return func() { w.must(os.WriteFile(paths[0], content, 0o600)) }
}

func TestDamagedDataDirectoryIsRefusedByName(t *testing.T) {
	w := start(t, 1)
	n, file := w.Nodes[0], filepath.Join(t.TempDir(), "backup")
	w.operate(n, "backup", file)
	n.Kill()
	w.rebuildFrom(file) // Which gives it snapshots.
	w.register(ann, n).join(fire, radio.Emergency())
	n.Kill()

	flip := func(b []byte) []byte { b[20] ^= 1; return b }
	for _, c := range []struct {
		file, want string
		edit       func([]byte) []byte
	}{
		{"groups/0/snapshots/*/state.bin", "directory: failed to load any existing snapshots", flip},
		{"log/*.log", "the log is damaged", flip},
		{"node.json", "it has format 99", func(b []byte) []byte {
			return regexp.MustCompile(`"format": \d+`).ReplaceAll(b, []byte(`"format": 99`))
		}},
	} {
		undo := w.spoil(n, c.file, c.edit)
		assert.Contains(t, w.refuses(w.launch(t.TempDir(), n.Args()...)), c.want)
		undo()
	}

	// A torn write was never acknowledged, and is no reason to refuse.
	w.spoil(n, "log/*.log", func(b []byte) []byte {
		const gap = 64 // Past any zeros that end the last whole write.
		copy(b[len(bytes.TrimRight(b, "\x00"))+gap:], "the rest of a write whose first block never came")
		return b
	})
	w.restart(n)
	assert.True(t, w.group(n, fire).Emergency)
}
