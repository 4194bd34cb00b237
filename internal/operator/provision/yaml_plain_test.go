package provision

import (
	"bytes"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"
)

func withoutSizes(n *node) *node {
	n.size = 0
	for _, item := range n.items {
		withoutSizes(item)
	}
	for _, p := range n.pairs {
		withoutSizes(p.value)
	}
	return n
}

// requireLikeTheParser accepts that the plain reader declines.
func requireLikeTheParser(t require.TestingT, text string) {
	entry := readPlainEntry(text, 1)
	if entry == nil {
		return
	}
	r := newReport()
	list := readWhole(r, text)
	require.Empty(t, r.faults, text)
	require.Len(t, list.items, 1, text)
	require.Equal(t, withoutSizes(list.items[0]), entry, text)
}

func TestEveryUserAndGroupOfAnExportIsPlain(t *testing.T) {
	p := running(t)
	var file bytes.Buffer
	require.NoError(t, Export(&file, asRunning(p)))
	root, _ := readInChunks(file.String(), 1)
	for key, count := range map[string]int{Users.Key: len(p.Users), Groups.Key: len(p.Groups)} {
		entries := mapping{field{node: root}}.get(key).items
		require.Len(t, entries, count)
		for _, entry := range entries {
			require.NotEmpty(t, entry.unread)
			requireLikeTheParser(t, entry.unread)
		}
	}
	requireLikeTheWhole(t, file.String(), root)
}

func TestThePlainReaderAgreesWithTheParser(t *testing.T) {
	words := rapid.SampledFrom([]string{
		"a", "id", "sip:a@x.org", "tel:+1", "007", "0x1F", "1e3", "1_000", "1.50", "12:30", "2001-02-03", "true", "No", "null", "~", "[]",
		"''", "'it''s'", "' a: #b '", "'a'b'", `'\n'`, "'Zoë'", "'\u2028'", "a b", "a #b", "a:", "*a", "coordinates", "<<", "",
	})
	indents := rapid.SampledFrom([]string{"  ", "  ", "  ", "    ", "    ", "      ", "   ", ""})
	forms := rapid.SampledFrom([]string{"K: V", "K: V", "K:", "K:\n      a: V", "K:\n    - V", "- V", "V", "K:V", ""})
	rapid.Check(t, func(t *rapid.T) {
		var text string
		for i := range rapid.IntRange(1, 4).Draw(t, "lines") {
			start := "- "
			if i > 0 {
				start = indents.Draw(t, "indent")
			}
			text += start + strings.NewReplacer("K", words.Draw(t, "key"), "V", words.Draw(t, "value")).Replace(forms.Draw(t, "form")) + "\n"
		}
		requireLikeTheParser(t, text)
	})
}

func FuzzPlainEntry(f *testing.F) {
	f.Add("  - id: sip:a@x.org\n    name: 'Zoë''s'\n    password_digest:\n      md5: 0123\n\n    may_call:\n      - tel:+1\n    allow: []\n")
	f.Fuzz(func(t *testing.T, text string) { requireLikeTheParser(t, text) })
}
