package cluster

import (
	"cmp"
	"reflect"
	"slices"
	"time"

	"holdfast/cluster/internal/link"
)

// outlook is a View, with what only this package needs. It is immutable.
type outlook struct {
	view      *View
	chart     *chart
	groups    []groupOutlook           // By groupID.
	present   map[string]link.Identity // By seat: those that are linked, and can take part in Raft.
	downSince map[string]time.Time     // By seat: the rest.
	leaving   map[string]bool          // By name.
	heard     int                      // Nodes whose status is known, this one included.
	stale     chan struct{}            // Closed when there is a newer outlook.
}

type groupOutlook struct {
	Shard
	placement
	holder    string // Has won the latest election and still leads, whether or not it has announced.
	held      uint64 // The highest term that anybody is known to have won.
	preferred string
	unwanted  bool     // This node should not lead it.
	others    []string // The other voters that are present.
	heirs     []string // Those of them that are not leaving.
	awaited   bool     // Some voter has not been heard from since this node started.
}

// reaches reports whether a member is present.
func (o *outlook) reaches(name string) bool {
	_, present := o.present[o.seatOf(name)]
	return present
}

// seatOf is "" for a stranger.
func (o *outlook) seatOf(name string) string {
	if b := o.chart.member(name); b != nil {
		return b.Seat
	}
	return ""
}

func (r *roster) publish() {
	old := r.outlook()
	next := &outlook{
		view: &View{Version: r.node.Version(), Placed: true, Settled: true}, chart: r.chart, groups: make([]groupOutlook, len(old.groups)), stale: make(chan struct{}),
		leaving: map[string]bool{}, present: map[string]link.Identity{}, downSince: map[string]time.Time{},
	}
	for id, g := range old.groups {
		next.groups[id].Term, next.groups[id].held = g.Term, g.held
	}
	for _, b := range r.chart.Members {
		r.surveyMember(next, b)
	}
	targets := make([]placement, len(next.groups))
	for id := range targets {
		targets[id] = r.chart.target(groupID(id))
	}
	fit := func(name string) bool {
		return next.reaches(name) && !r.members[name].leaving && r.chart.serves(name)
	}
	for id, preferred := range preferLeaders(targets, fit) {
		g := &next.groups[id]
		g.preferred, g.unwanted = preferred, !targets[id].votes(r.node.name) || !r.chart.serves(r.node.name)
		r.surveyGroup(next, g, r.seats[id].seats, targets[id])
		next.view.Placed = next.view.Placed && g.equal(targets[id]) && fit(g.Leader)
		next.view.Settled = next.view.Settled && next.view.Placed && (g.Leader == preferred || preferred == "")
	}
	next.view.Directory = next.groups[directoryGroup].Shard
	for _, g := range next.groups[directoryGroup+1:] {
		next.view.Shards = append(next.view.Shards, g.Shard)
	}

	if reflect.DeepEqual(next.view, old.view) {
		next.view = old.view
	} else {
		defer r.changed.Raise()
	}
	r.endLostTerms(next)
	r.current.Store(next)
	close(old.stale)
}

func (r *roster) surveyMember(o *outlook, b memberEntry) {
	m := r.members[b.Name]
	present := m.linked && !m.stalled && m.seat == b.Seat && b.owns(m.Disk) && m.MaxVersion >= r.chart.clusterVersion()
	o.leaving[b.Name] = m.leaving
	if m.spoke {
		o.heard++
	}
	o.view.Members = append(o.view.Members, Member{
		Name: b.Name, Address: cmp.Or(r.address(b), m.Address), Zone: b.Zone, Incarnation: m.Incarnation, Meta: m.Meta,
		Alive: present && !m.leaving, Leaving: m.linked && m.leaving, Drained: b.Drained, Removing: b.Removing, Version: m.MaxVersion,
	})
	o.view.Placed = o.view.Placed && !b.Removing
	if !present {
		if m.downSince.IsZero() {
			m.downSince = time.Now()
		}
		o.downSince[b.Seat] = m.downSince
		return
	}
	o.present[b.Seat], m.wasPresent, m.downSince = m.Identity, true, time.Time{}
	for _, c := range m.claims {
		o.groups[c.group].weigh(b.Name, c)
		if c.term >= r.seats[c.group].term {
			r.seats[c.group] = c
		}
	}
}

// surveyGroup says who holds a group. Until anybody has told, it is taken to be where it should.
func (r *roster) surveyGroup(o *outlook, g *groupOutlook, seats, target placement) {
	if len(seats.replicas) == 0 {
		g.placement = target
	}
	for _, seat := range seats.replicas {
		name := seat + seatMark // That of no member, so it counts as a voter who is down.
		if b := r.chart.seated(seat); b != nil {
			name = b.Name
		}
		g.add(name, seats.votes(seat))
	}
	g.Replicas = slices.DeleteFunc(slices.Clone(g.voters), func(name string) bool { return r.chart.member(name) == nil })
	for _, name := range g.Replicas {
		m := r.members[name]
		g.awaited = g.awaited || !m.wasPresent
		if o.reaches(name) && m != r.self {
			g.others = append(g.others, name)
			if !m.leaving {
				g.heirs = append(g.heirs, name)
			}
		}
	}
	g.Quorum = count(g.voters, o.reaches) >= g.majority()
}

func (g *groupOutlook) weigh(claimant string, c claim) {
	if c.announced {
		g.Term = max(g.Term, c.term)
	}
	if c.term < g.held {
		return
	}
	g.holder, g.held, g.Leader = claimant, c.term, ""
	if c.announced {
		g.Leader = claimant
	}
}

// endLostTerms does not wait for Raft, which would need its slow lease to find out.
func (r *roster) endLostTerms(o *outlook) {
	for id, g := range r.node.groups {
		if t := g.term.Load(); t != nil && (r.self.stalled || r.self.seat != "" && !o.groups[id].Quorum || o.groups[id].held > t.number) {
			t.cancel()
		}
	}
}
