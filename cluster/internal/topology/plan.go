package topology

import (
	"cmp"
	"slices"
)

// planner places groups with few moves. In order of weight: replicas are on members
// that are eligible, in different zones, and evenly spread.
type planner struct {
	*Topology
	up   func(name string) bool
	load map[string]int
}

// Plan brings the groups into line with the members. Replicas are added only to members that are up.
func (t *Topology) Plan(replicas int, up func(name string) bool) {
	p := planner{Topology: t, up: up}
	p.spread(t.Groups[:Directory+1], maxDirectoryVoters)
	p.spread(t.Groups[Directory+1:], replicas)
	p.chooseLeaders(t.Groups[Directory+1:])
}

func (p planner) spread(groups [][]string, size int) {
	p.load = map[string]int{}
	for i := range groups {
		groups[i] = slices.DeleteFunc(groups[i], func(name string) bool {
			m := p.Member(name)
			return m == nil || m.Removing
		})
		for _, name := range groups[i] {
			p.load[name]++
		}
	}
	for i := range groups {
		for len(groups[i]) < size {
			m := p.best(groups[i], "")
			if m == nil {
				break
			}
			groups[i] = append(groups[i], m.Name)
			p.load[m.Name]++
		}
	}
	for moved := true; moved; {
		moved = false
		for _, group := range groups {
			moved = p.improve(group) || moved
		}
	}
}

// improve moves at most one replica, trying the most loaded first and the preferred leader last.
func (p planner) improve(group []string) bool {
	order := slices.Clone(group)
	slices.Reverse(order)
	slices.SortStableFunc(order, func(a, b string) int { return p.load[b] - p.load[a] })
	for _, name := range order {
		from, to := p.Member(name), p.best(group, name)
		if to != nil && !to.Ineligible() && p.up(to.Name) && cmp.Or(
			compareBools(to.Ineligible(), from.Ineligible()),
			p.inSameZone(to, group, name)-p.inSameZone(from, group, name),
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
func (p planner) best(group []string, instead string) (best *Member) {
	for i := range p.Members {
		m := &p.Members[i]
		if m.Removing || slices.Contains(group, m.Name) || !p.up(m.Name) && len(group) > 0 {
			continue
		}
		if best == nil || cmp.Or(
			compareBools(m.Ineligible(), best.Ineligible()),
			p.inSameZone(m, group, instead)-p.inSameZone(best, group, instead),
			p.load[m.Name]-p.load[best.Name]) < 0 {
			best = m
		}
	}
	return best
}

// inSameZone counts the replicas in m's zone, but for one.
func (p planner) inSameZone(m *Member, group []string, except string) int {
	return count(group, func(name string) bool { return name != except && m.Zone != "" && p.Member(name).Zone == m.Zone })
}

// chooseLeaders puts each shard's preferred leader first, so that they are eligible and evenly spread.
func (p planner) chooseLeaders(shards [][]string) {
	p.load = map[string]int{}
	for _, shard := range shards {
		if i := slices.IndexFunc(shard, func(name string) bool { return !p.Member(name).Ineligible() }); i > 0 {
			shard[0], shard[i] = shard[i], shard[0]
		}
		p.load[shard[0]]++
	}
	for moved := true; moved; {
		moved = false
		for _, m := range p.Members {
			moved = p.shed(shards, m.Name, p.load[m.Name]-2, map[string]bool{})
			if moved {
				break
			}
		}
	}
}

// shed passes one of a node's shards on, through others if need be, to a node that is preferred for at most so many.
func (p planner) shed(shards [][]string, from string, most int, tried map[string]bool) bool {
	tried[from] = true
	for _, direct := range []bool{true, false} {
		for _, shard := range shards {
			for i, to := range shard {
				if most < 0 || shard[0] != from || tried[to] || p.Member(to).Ineligible() {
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
