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

// corruptFile edits the first of a stopped node's files that matches, and returns how to undo that.
func (tc *testCluster) corruptFile(n *testbed.Node, pattern string, edit func([]byte) []byte) (undo func()) {
	tc.t.Helper()
	paths, _ := filepath.Glob(filepath.Join(n.Dir(), pattern))
	require.NotEmpty(tc.t, paths, pattern)
	content, err := os.ReadFile(paths[0])
	tc.must(err)
	tc.must(os.WriteFile(paths[0], edit(bytes.Clone(content)), 0o600))
	return func() { tc.must(os.WriteFile(paths[0], content, 0o600)) }
}

func TestDamagedDataDirectoryIsRefusedByName(t *testing.T) {
	tc := start(t, 1)
	n, file := tc.Nodes[0], filepath.Join(t.TempDir(), "backup")
	tc.operate(n, "backup", file)
	n.Kill()
	tc.rebuildFrom(file) // Which gives it snapshots.
	tc.register(ann, n).join(fire, radio.Emergency())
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
		undo := tc.corruptFile(n, c.file, c.edit)
		assert.Contains(t, tc.refuses(tc.launch(t.TempDir(), n.Args()...)), c.want)
		undo()
	}

	// A torn write was never acknowledged, and is no reason to refuse.
	tc.corruptFile(n, "log/*.log", func(b []byte) []byte {
		const gap = 64 // Past any zeros that end the last whole write.
		copy(b[len(bytes.TrimRight(b, "\x00"))+gap:], "the rest of a write whose first block never came")
		return b
	})
	tc.restart(n)
	assert.True(t, tc.group(n, fire).Emergency)
}
