package timers

import (
	"maps"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"
)

func TestQueueGivesEachKeyOnceAtItsLastDeadline(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		var q Queue[int]
		want := map[int]int64{}
		t.Repeat(map[string]func(*rapid.T){
			"set": func(t *rapid.T) {
				key, at := rapid.IntRange(0, 9).Draw(t, "key"), rapid.Int64Range(0, 20).Draw(t, "at")
				q.Set(key, at)
				want[key] = at
				if at == 0 {
					delete(want, key)
				}
			},
			"pop": func(t *rapid.T) {
				now := rapid.Int64Range(0, 20).Draw(t, "now")
				first := Earliest(slices.Collect(maps.Values(want))...)
				require.Equal(t, first, q.Next())
				key, ok := q.Pop(now)
				require.Equal(t, first <= now, ok)
				if ok {
					require.Equal(t, first, want[key])
					delete(want, key)
				}
			},
		})
	})
}

func TestBacklogKeepsOrderAndDropsRepeats(t *testing.T) {
	var b Backlog[string]
	for _, key := range []string{"a", "b", "a"} {
		b.Add(key)
	}
	first, _ := b.Pop()
	b.Add("a")
	second, _ := b.Pop()
	third, _ := b.Pop()
	_, more := b.Pop()
	require.Equal(t, []string{"a", "b", "a"}, []string{first, second, third})
	require.False(t, more)
}
