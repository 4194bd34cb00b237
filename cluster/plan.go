package cluster

import (
	"cmp"
	"slices"
)

// planner places groups with few moves. In order of weight: replicas are on members
// that are not spare, in different zones, and evenly spread.
type planner struct {
	*chart
	up   func(name string) bool
	load map[string]int
}

// plan brings the chart's groups into line with its members.
func (c *chart) plan(replicas int, up func(name string) bool) {
	p := planner{chart: c, up: up}
	p.spread(c.Groups[:directoryGroup+1], maxDirectoryVoters)
	p.spread(c.Groups[directoryGroup+1:], replicas)
	p.chooseHomes(c.Groups[directoryGroup+1:])
}

func (p planner) spread(groups [][]string, size int) {
	p.load = map[string]int{}
	for i := range groups {
		groups[i] = slices.DeleteFunc(groups[i], func(name string) bool { b := p.member(name); return b == nil || b.Removing })
		for _, name := range groups[i] {
			p.load[name]++
		}
	}
	for i := range groups {
		for len(groups[i]) < size {
			b := p.best(groups[i], "")
			if b == nil {
				break
			}
			groups[i] = append(groups[i], b.Name)
			p.load[b.Name]++
		}
	}
	for moved := true; moved; {
		moved = false
		for _, group := range groups {
			moved = p.improve(group) || moved
		}
	}
}

// improve moves at most one replica, trying the most loaded first and the home last.
func (p planner) improve(group []string) bool {
	order := slices.Clone(group)
	slices.Reverse(order)
	slices.SortStableFunc(order, func(a, b string) int { return p.load[b] - p.load[a] })
	for _, name := range order {
		from, to := p.member(name), p.best(group, name)
		if to != nil && !to.spare() && p.up(to.Name) && cmp.Or(
			compareBools(to.spare(), from.spare()),
			p.neighbours(to, group, name)-p.neighbours(from, group, name),
			p.load[to.Name]+1-p.load[name]) < 0 {
			group[slices.Index(group, name)] = to.Name
			p.load[name]--
			p.load[to.Name]++
			return true
		}
	}
	return false
}

// best returns the member to add to a group, perhaps in another's stead, or nil.
func (p planner) best(group []string, instead string) (best *memberEntry) {
	for i := range p.Members {
		b := &p.Members[i]
		if b.Removing || slices.Contains(group, b.Name) || !p.up(b.Name) && len(group) > 0 {
			continue
		}
		if best == nil || cmp.Or(
			compareBools(b.spare(), best.spare()),
			p.neighbours(b, group, instead)-p.neighbours(best, group, instead),
			p.load[b.Name]-p.load[best.Name]) < 0 {
			best = b
		}
	}
	return best
}

// neighbours counts the replicas in b's zone, but for one.
func (p planner) neighbours(b *memberEntry, group []string, except string) int {
	return count(group, func(name string) bool { return name != except && b.Zone != "" && p.member(name).Zone == b.Zone })
}

func (p planner) chooseHomes(shards [][]string) {
	p.load = map[string]int{}
	for _, shard := range shards {
		if i := slices.IndexFunc(shard, func(name string) bool { return !p.member(name).spare() }); i > 0 {
			shard[0], shard[i] = shard[i], shard[0]
		}
		p.load[shard[0]]++
	}
	for slices.ContainsFunc(p.Members, func(b memberEntry) bool { return p.shed(shards, b.Name, p.load[b.Name]-2, map[string]bool{}) }) {
	}
}

// shed passes one of a node's shards on, through others if need be, to a node that is home to at most so many.
func (p planner) shed(shards [][]string, from string, most int, tried map[string]bool) bool {
	tried[from] = true
	for _, direct := range []bool{true, false} {
		for _, shard := range shards {
			for i, to := range shard {
				if most < 0 || shard[0] != from || tried[to] || p.member(to).spare() {
					continue
				}
				if p.load[to] <= most || !direct && p.shed(shards, to, most, tried) {
					shard[0], shard[i] = to, from
					p.load[from]--
					p.load[to]++
					return true
				}
			}
		}
	}
	return false
}

func compareBools(a, b bool) int {
	switch {
	case a == b:
		return 0
	case a:
		return 1
	}
	return -1
}
