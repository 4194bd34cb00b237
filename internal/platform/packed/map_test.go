package packed

import (
	"fmt"
	"iter"
	"maps"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"
)

func keyOf(number int) string { return fmt.Sprintf("%04d", number) }

func keysOf(entries iter.Seq2[string, string]) (keys []string) {
	for key := range entries {
		keys = append(keys, key)
	}
	return keys
}

// checkShape returns the height of a node that keeps the rules of the tree.
func checkShape(t require.TestingT, n *node) int {
	if n.isLeaf() {
		first, _, rest := cutEntry(n.entries)
		if n.first != first || len(n.entries) > maxLeaf && rest != "" {
			require.Fail(t, "a leaf is too long, or has another first key", n.first)
		}
		return 0
	}
	require.LessOrEqual(t, len(n.children), maxChildren)
	require.Equal(t, n.children[0].first, n.first)
	height := checkShape(t, n.children[0])
	for _, child := range n.children[1:] {
		if checkShape(t, child) != height {
			require.Fail(t, "two children differ in height", child.first)
		}
	}
	return height + 1
}

func requireSame(t require.TestingT, want map[string]string, m Map) {
	require.True(t, maps.Equal(want, maps.Collect(m.All())))
	require.True(t, slices.Equal(slices.Sorted(maps.Keys(want)), keysOf(m.All())))
	bytes := 0
	for key, value := range want {
		bytes += len(key) + len(value)
		if m.Get(key) != value {
			require.Fail(t, "a value is not found", key)
		}
	}
	require.Equal(t, len(want), m.Len())
	require.Equal(t, bytes, m.Bytes())
	if m.root != nil {
		checkShape(t, m.root)
	}
}

func TestEveryVersionStaysLikeABuiltInMap(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		var draft Draft
		var versions []Map
		var wanted []map[string]string
		want := map[string]string{}
		for round := range rapid.IntRange(1, 8).Draw(t, "versions") {
			for range rapid.IntRange(1, 3).Draw(t, "runs") {
				first, step := rapid.IntRange(0, 500).Draw(t, "first"), rapid.IntRange(1, 3).Draw(t, "step")
				size := rapid.SampledFrom([]int{0, 0, 1, 128, maxLeaf / 3, maxLeaf + 1}).Draw(t, "size")
				value := strings.Repeat(string(rune('a'+round)), size)
				for i := range rapid.SampledFrom([]int{1, 10, 400}).Draw(t, "count") {
					draft.Set(keyOf(first+i*step), value)
					want[keyOf(first+i*step)] = value
				}
				require.Equal(t, value, draft.Get(keyOf(first)))
			}
			maps.DeleteFunc(want, func(_, value string) bool { return value == "" })
			versions, wanted = append(versions, draft.Map()), append(wanted, maps.Clone(want))
		}
		for i, m := range versions {
			requireSame(t, wanted[i], m)
		}

		m, key := draft.Map(), keyOf(rapid.IntRange(0, 2000).Draw(t, "key"))
		require.Equal(t, want[key], m.Get(key))
		require.True(t, slices.Equal(slices.DeleteFunc(keysOf(m.All()), func(each string) bool { return each < key }), keysOf(m.From(key))))
		var under []string
		for _, each := range keysOf(m.All()) {
			if strings.HasPrefix(each, key[:3]) {
				under = append(under, each[3:])
			}
		}
		require.Equal(t, under, keysOf(m.Under(key[:3])))
	})
}

func TestATreeShrinksWithItsEntries(t *testing.T) {
	const count = maxPending + 100
	var draft Draft
	for i := range count {
		draft.Set(keyOf(i), strings.Repeat("x", maxLeaf/30))
	}
	require.Equal(t, count, draft.Map().Len())
	require.Equal(t, 3, checkShape(t, draft.Map().root))
	for i := range count {
		if i%1000 != 0 {
			draft.Set(keyOf(i), "")
		}
	}
	require.Equal(t, 1+count/1000, draft.Map().Len())
	require.LessOrEqual(t, checkShape(t, draft.Map().root), 2)
}
