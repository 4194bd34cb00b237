package provision

import (
	"os"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"holdfast/internal/model"
)

func requireLikeTheWhole(t *testing.T, text string, pieces *node) {
	inPieces, whole := newReport(), newReport()
	root := readWhole(whole, text)
	require.Empty(t, whole.faults)
	want := readSystem(field{whole, "the file", root}, among(nil), &model.Provisioning{})
	require.True(t, want.EqualVT(readSystem(field{inPieces, "the file", pieces}, among(nil), &model.Provisioning{})))
	require.Equal(t, whole, inPieces)
}

func TestAListInPiecesIsReadAsTheWholeIs(t *testing.T) {
	example, err := os.ReadFile("../../../examples/system.yaml")
	require.NoError(t, err)
	for _, text := range []string{string(example), strings.ReplaceAll(string(example), "role: crew", "role: faulty\n\n# A comment.")} {
		pieces := readInPieces(text, 1)
		require.NotNil(t, pieces)
		requireLikeTheWhole(t, text, pieces)
	}
	for _, doubtful := range []string{
		"users:\n  - name: 'a\n  - b'\n",
		"x-a: &a 1\nusers:\n  - name: &a 2\ndomain: *a\n",
		"x-a: &a 1\nusers:\n  - name: *a\n",
		"x-a: 'b\nusers:\n  - c\nd'\n",
	} {
		require.Nil(t, readInPieces(doubtful, 1), doubtful)
	}
}
