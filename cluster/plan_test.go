package cluster

import (
	"fmt"
	"maps"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"
)

func TestPlanIsEvenZonedAndStable(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		replicas, zones := rapid.SampledFrom([]int{1, 3, 5}).Draw(t, "replicas"), rapid.IntRange(0, 4).Draw(t, "zones")
		c := foundingChart(manifest{Founders: []string{"n00"}, Shards: rapid.IntRange(1, 24).Draw(t, "shards"), Replicas: replicas}, nil)
		up := func(string) bool { return true }
		for step := range rapid.IntRange(1, 16).Draw(t, "steps") {
			i := rapid.IntRange(0, len(c.Members)-1).Draw(t, "member")
			switch action := rapid.IntRange(0, 4).Draw(t, "action"); {
			case action == 0 && i > 0:
				c.Members[i].Drained = !c.Members[i].Drained
			case action == 1 && i > 0:
				c.Members[i].Removing = true
			default:
				b := memberEntry{Name: fmt.Sprintf("n%02d", step+1)}
				if zones > 0 {
					b.Zone = fmt.Sprint(step % zones)
				}
				c.Members = append(c.Members, b)
			}
			c.plan(replicas, up)
			checkPlan(t, c, replicas, zones > 0)
			planned := c.encode()
			c.plan(replicas, up)
			require.JSONEq(t, string(planned), string(c.encode()), "planning again moves nothing")
		}
	})
}

func checkPlan(t *rapid.T, c *chart, replicas int, zoned bool) {
	held, led, zones := map[string]int{}, map[string]int{}, map[string]bool{}
	for _, b := range c.Members {
		if !b.spare() {
			held[b.Name], led[b.Name], zones[b.Zone] = 0, 0, true
		}
	}
	serving := len(held)
	for _, shard := range c.Groups[1:] {
		require.Len(t, shard, min(replicas, count(c.Members, func(b memberEntry) bool { return !b.Removing })))
		require.Equal(t, min(replicas, serving), count(shard, c.serves), "a spare node holds only what no other can")
		require.True(t, c.serves(shard[0]))
		led[shard[0]]++
		spanned := map[string]bool{}
		for _, name := range shard {
			if c.serves(name) {
				held[name]++
				spanned[c.member(name).Zone] = true
			}
		}
		if zoned && len(zones) > replicas {
			require.GreaterOrEqual(t, count(shard, func(name string) bool { return c.member(name).Zone == "" })+len(spanned), replicas)
		}
	}
	spread := func(load map[string]int) int {
		counts := slices.Collect(maps.Values(load))
		return slices.Max(counts) - slices.Min(counts)
	}
	if !zoned {
		require.LessOrEqual(t, spread(held), 1, "%v", c.Groups)
		require.LessOrEqual(t, spread(led), 1, "%v", c.Groups)
	}
}
