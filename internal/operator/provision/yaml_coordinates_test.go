package provision

import (
	"encoding/json"
	"fmt"
	"strings"
	"testing"

	"github.com/goccy/go-yaml/lexer"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"
)

// Each place has a list where its @ is.
var (
	foldedPlaces = []string{
		"coordinates: @", "coordinates: @ # note", "coordinates:\n    @", "'coordinates': @", "- coordinates: @\n    b: c",
		"{type: Polygon, coordinates: @}", `{"coordinates":@,"type":"Polygon"}`, `{"coordinates" : @, b: }`,
		"&shape\n  coordinates: @\ncopy: *shape",
	}
	textPlaces = []string{
		"# coordinates: @", `'{"coordinates": @}'`, `"coordinates: @"`, "|\n  coordinates: @", ">-\n  {\"coordinates\": @}",
		"my coordinates: @", "coordinates:@",
	}
	brokenPlaces = []string{"coordinates: @ x", "coordinates: @]", "coordinates: @: x", "{coordinates: @", "'coordinates: @"}
)

func place(key, where, list string) string {
	return key + ":\n  " + strings.Replace(where, "@", list, 1) + "\n"
}

func TestOnlyCoordinatesAreFolded(t *testing.T) {
	const list = "[[[8.0, 50], [-1e-3,\n      2]]]"
	for _, where := range foldedPlaces {
		for _, beside := range textPlaces {
			text := place("a", beside, "[1, 2]") + place("b", where, list)
			_, folded, _ := tokenize(newReport(), text)
			assert.Len(t, folded, 1, text)
			for _, f := range folded {
				assert.Equal(t, list, f.json)
			}
		}
	}
}

func TestFoldingChangesNothing(t *testing.T) {
	places := rapid.OneOf(rapid.SampledFrom(foldedPlaces), rapid.SampledFrom(foldedPlaces), rapid.SampledFrom(textPlaces),
		rapid.SampledFrom(brokenPlaces))
	rapid.Check(t, func(t *rapid.T) {
		var text string
		for i := range rapid.IntRange(1, 4).Draw(t, "places") {
			text += place(fmt.Sprint("key", i), places.Draw(t, "place"), drawList(t, maxFoldDepth+1))
		}
		text += "twice: 1\ntwice: 2\n" // A fault, whose lines must not move.

		want, got := &report{faults: faultSet{}}, &report{faults: faultSet{}}
		tokens, folded, _ := tokenize(newReport(), text)
		require.Equal(t, flatten(t, readTokens(want, text, lexer.Tokenize(text), nil)), flatten(t, readTokens(got, text, tokens, folded)), text)
		require.Equal(t, want.faults, got.faults, text)
	})
}

func drawList(t *rapid.T, depth int) string {
	space := rapid.SampledFrom([]string{"", "", "", " ", " ", "\n      ", "\n\n    ", "\n  ", "\n"})
	items := make([]string, rapid.IntRange(0, 3).Draw(t, "items"))
	for i := range items {
		switch choice := rapid.IntRange(0, 20).Draw(t, "choice"); {
		case choice == 20:
			items[i] = rapid.SampledFrom([]string{"", "+1", "01", ".5", "1 2", "- 1", "null", "'1'", "1 # ]\n"}).Draw(t, "oddity")
		case choice%2 == 1 && depth > 1:
			items[i] = drawList(t, depth-1)
		default:
			items[i] = rapid.StringMatching(`-?(0|[1-9][0-9]?)(\.[0-9]{1,17})?([eE][-+]?[0-9])?`).Draw(t, "number")
		}
		items[i] = space.Draw(t, "space") + items[i]
	}
	return "[" + strings.Join(items, ",") + space.Draw(t, "space") + "]"
}

// flatten lists all that a reader can learn from a tree. Coordinates are only ever read as JSON.
func flatten(t *rapid.T, n *node) []any {
	if n == nil {
		return nil
	}
	facts := []any{n.kind, n.line, n.text, n.size}
	for _, item := range n.items {
		facts = append(facts, flatten(t, item))
	}
	for _, p := range n.pairs {
		facts = append(facts, p.key, p.line)
		if p.key != "coordinates" {
			facts = append(facts, flatten(t, p.value))
			continue
		}
		var value any
		data, err := json.Marshal(p.value.plain())
		require.NoError(t, err)
		require.NoError(t, json.Unmarshal(data, &value))
		facts = append(facts, p.value.kind, p.value.line, p.value.size, value)
	}
	return facts
}
