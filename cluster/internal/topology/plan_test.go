package topology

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
		topo := Bootstrap([]string{"n00"}, rapid.IntRange(1, 24).Draw(t, "shards"), replicas)
		up := func(string) bool { return true }
		for step := range rapid.IntRange(1, 16).Draw(t, "steps") {
			i := rapid.IntRange(0, len(topo.Members)-1).Draw(t, "member")
			switch action := rapid.IntRange(0, 4).Draw(t, "action"); {
			case action == 0 && i > 0:
				topo.Members[i].Drained = !topo.Members[i].Drained
			case action == 1 && i > 0:
				topo.Members[i].Removing = true
			default:
				m := Member{Name: fmt.Sprintf("n%02d", step+1)}
				if zones > 0 {
					m.Zone = fmt.Sprint(step % zones)
				}
				topo.Members = append(topo.Members, m)
			}
			topo.Plan(replicas, up)
			checkPlan(t, topo, replicas, zones > 0)
			planned := topo.Encode()
			topo.Plan(replicas, up)
			require.JSONEq(t, string(planned), string(topo.Encode()), "planning again moves nothing")
		}
	})
}

func checkPlan(t *rapid.T, topo *Topology, replicas int, zoned bool) {
	held, led, zones := map[string]int{}, map[string]int{}, map[string]bool{}
	for _, m := range topo.Members {
		if !m.Ineligible() {
			held[m.Name], led[m.Name], zones[m.Zone] = 0, 0, true
		}
	}
	serving := len(held)
	for _, shard := range topo.Groups[1:] {
		require.Len(t, shard, min(replicas, count(topo.Members, func(m Member) bool { return !m.Removing })))
		require.Equal(t, min(replicas, serving), count(shard, topo.Eligible), "an ineligible node holds only what no other can")
		require.True(t, topo.Eligible(shard[0]))
		led[shard[0]]++
		spanned := map[string]bool{}
		for _, name := range shard {
			if topo.Eligible(name) {
				held[name]++
				spanned[topo.Member(name).Zone] = true
			}
		}
		if zoned && len(zones) > replicas {
			require.GreaterOrEqual(t, count(shard, func(name string) bool { return topo.Member(name).Zone == "" })+len(spanned), replicas)
		}
	}
	spread := func(load map[string]int) int {
		counts := slices.Collect(maps.Values(load))
		return slices.Max(counts) - slices.Min(counts)
	}
	if !zoned {
		require.LessOrEqual(t, spread(held), 1, "%v", topo.Groups)
		require.LessOrEqual(t, spread(led), 1, "%v", topo.Groups)
	}
}
