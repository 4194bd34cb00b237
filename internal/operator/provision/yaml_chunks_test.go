package provision

import (
	"os"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"holdfast/internal/model"
)

func requireLikeTheWhole(t *testing.T, text string, chunks *node) {
	inChunks, whole := newReport(), newReport()
	root := readWhole(whole, text)
	require.Empty(t, whole.faults)
	want := readSystem(field{whole, "the file", root}, attachedFiles(nil), &model.Provisioning{})
	require.True(t, want.EqualVT(readSystem(field{inChunks, "the file", chunks}, attachedFiles(nil), &model.Provisioning{})))
	require.Equal(t, whole, inChunks)
}

func TestAListInChunksIsReadAsTheWholeIs(t *testing.T) {
	example, err := os.ReadFile("../../../examples/system.yaml")
	require.NoError(t, err)
	for _, text := range []string{string(example), strings.ReplaceAll(string(example), "role: crew", "role: faulty\n\n# A comment.")} {
		chunks := readInChunks(text, 1)
		require.NotNil(t, chunks)
		requireLikeTheWhole(t, text, chunks)
	}
	for _, doubtful := range []string{
		"users:\n  - name: 'a\n  - b'\n",
		"x-a: &a 1\nusers:\n  - name: &a 2\ndomain: *a\n",
		"x-a: &a 1\nusers:\n  - name: *a\n",
		"x-a: 'b\nusers:\n  - c\nd'\n",
	} {
		require.Nil(t, readInChunks(doubtful, 1), doubtful)
	}
}
