package provision

import (
	"os"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
)

func requireLikeTheWhole(t *testing.T, text string, chunks *node) {
	inChunks, whole, empty := newReport(), newReport(), &Running{Users: noUsers{}}
	root := readWhole(whole, text)
	require.Empty(t, whole.faults)
	want := readSystem(field{whole, "the file", root}, attachedFiles(nil), nothingOf(empty))
	require.True(t, want.EqualVT(readSystem(field{inChunks, "the file", chunks}, attachedFiles(nil), nothingOf(empty))))
	require.Equal(t, whole, inChunks)
}

func TestAListInChunksIsReadAsTheWholeIs(t *testing.T) {
	example, err := os.ReadFile("../../../examples/system.yaml")
	require.NoError(t, err)
	for _, text := range []string{string(example), strings.ReplaceAll(string(example), "role: crew", "role: faulty\n\n# A comment.")} {
		chunks, _ := readInChunks(text, 1)
		require.NotNil(t, chunks)
		requireLikeTheWhole(t, text, chunks)
	}
	for _, text := range []string{
		"domain: x.org\nusers:\n# A comment.\n\n- id: tel:1\n- {id: \"tel:2\", role: none}\n- id: tel:1\ngroups:\n  - id: tel:2",
		"x-a: &a tel:1\ndomain: x.org\ngroups:\n  - id: tel:2\n    members: *a\nusers:\n  - id: tel:1\n",
		"groups:\n  - id: tel:2\nusers:\n  - id: tel:1\nroles:\n  a: &a\n    allow: [what]\n    why: 1\n  b: *a\n  c: {<<: *a}\ndomain: x_",
	} {
		chunks, _ := readInChunks(text, 1)
		require.NotNil(t, chunks, text)
		requireLikeTheWhole(t, text, chunks)
	}
	for _, doubtful := range []string{
		"users:\n  - name: 'a\n  - b'\n",
		"x-a: &a 1\nusers:\n  - name: &a 2\ndomain: *a\n",
		"x-a: &a 1\nusers:\n  - name: *a\n",
		"x-a: 'b\nusers:\n  - c\nd'\n",
	} {
		root, _ := readInChunks(doubtful, 1)
		require.Nil(t, root, doubtful)
	}
}
