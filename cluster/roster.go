package cluster

import (
	"reflect"
	"slices"
	"sync"
	"sync/atomic"

	"holdfast/cluster/internal/link"
	"holdfast/cluster/internal/wire"
)

// status is what a node tells every other about itself: whole, at each change
// and on each new connection.
type status struct {
	leaving bool
	claims  []claim
}

// claim says that a node leads a group.
type claim struct {
	group     groupID
	term      uint64
	announced bool
}

func (s status) encode() []byte {
	b := wire.AppendUints(wire.AppendBool(nil, s.leaving), uint64(len(s.claims)))
	for _, c := range s.claims {
		b = wire.AppendBool(wire.AppendUints(b, uint64(c.group), c.term), c.announced)
	}
	return b
}

func decodeStatus(encoded []byte, groups int) (status, error) {
	r := wire.NewReader(encoded)
	s := status{leaving: r.Bool()}
	for range r.Count() {
		group := r.Uint()
		if group >= uint64(groups) {
			r.Fail()
		}
		s.claims = append(s.claims, claim{groupID(group), r.Uint(), r.Bool()})
	}
	return s, r.Close()
}

type member struct {
	Member
	reachable bool
	status
}

// roster gathers what is known of every node, and publishes it as an outlook.
// Raft's main loop calls it, so it must never wait for Raft.
type roster struct {
	node    *Node
	current atomic.Pointer[outlook]
	changed signal // The View has.

	mu      sync.Mutex
	places  []placement
	members map[string]*member
	names   []string // Sorted.
}

func newRoster(n *Node, places []placement, addresses map[string]string, self link.Identity) *roster {
	r := &roster{node: n, changed: newSignal(), places: places, members: map[string]*member{}, names: n.data.Founders}
	for name, address := range addresses {
		r.members[name] = &member{Member: Member{Name: name, Address: address}}
	}
	r.current.Store(&outlook{groups: make([]groupOutlook, len(places)), stale: make(chan struct{})})
	r.up(self)
	return r
}

func (r *roster) outlook() *outlook { return r.current.Load() }

func (r *roster) self() *member { return r.members[r.node.name] }

func (r *roster) up(who link.Identity) {
	r.mu.Lock()
	defer r.mu.Unlock()
	m := r.members[who.Name]
	if !m.reachable && m != r.self() {
		r.node.logger.Info("a peer is up", "peer", who.Name)
	}
	m.reachable, m.Incarnation, m.Meta = true, who.Incarnation, who.Meta
	r.broadcast()
	r.publish()
}

func (r *roster) down(name string, cause error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	m := r.members[name]
	if m.leaving {
		r.node.logger.Info("a peer has left", "peer", name)
	} else {
		r.node.logger.Warn("a peer is down", "peer", name, "cause", cause)
		r.node.metrics.failures.Inc()
	}
	m.reachable, m.status = false, status{}
	r.publish()
}

func (r *roster) heard(from string, encoded []byte) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	s, err := decodeStatus(encoded, len(r.places))
	if err == nil {
		r.members[from].status = s
		r.publish()
	}
	return err
}

func (r *roster) leave() {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.self().leaving = true
	r.broadcast()
	r.publish()
}

// termChanged renews this node's own claims.
func (r *roster) termChanged() {
	r.mu.Lock()
	defer r.mu.Unlock()
	var claims []claim
	for id, g := range r.node.groups {
		if t := g.term.Load(); t != nil {
			claims = append(claims, claim{id, t.number, t.announced.Load() && t.ctx.Err() == nil})
		}
	}
	r.self().claims = claims
	r.broadcast()
	r.publish()
}

func (r *roster) broadcast() {
	r.node.mesh.Broadcast(link.Route{Service: serviceStatus}, r.self().encode())
}

func (r *roster) publish() {
	old := r.outlook()
	next := &outlook{view: &View{}, groups: make([]groupOutlook, len(r.places)), stale: make(chan struct{})}
	for _, name := range r.names {
		m := r.members[name]
		m.Alive = m.reachable && !m.leaving
		next.view.Members = append(next.view.Members, m.Member)
	}
	for id, preferred := range preferLeaders(r.places, func(name string) bool { return r.members[name].Alive }) {
		next.groups[id] = r.survey(r.places[id], old.groups[id])
		next.groups[id].preferred = preferred
	}
	for _, name := range r.names {
		for _, c := range r.members[name].claims {
			next.groups[c.group].weigh(name, c)
		}
	}
	next.view.Directory = next.groups[directoryGroup].Shard
	for _, g := range next.groups[directoryGroup+1:] {
		next.view.Shards = append(next.view.Shards, g.Shard)
	}

	if reflect.DeepEqual(next.view, old.view) {
		next.view = old.view
	} else {
		defer r.changed.raise()
	}
	r.endLostTerms(next)
	r.current.Store(next)
	close(old.stale)
}

// survey describes a group as if nobody claimed it.
func (r *roster) survey(place placement, old groupOutlook) groupOutlook {
	g := groupOutlook{Shard: Shard{Term: old.Term, Replicas: place.replicas}, placement: place, held: old.held}
	reachable := 0
	for _, name := range place.voters {
		m := r.members[name]
		if !m.reachable {
			g.awaited = g.awaited || m.Incarnation == 0
			continue
		}
		reachable++
		if m != r.self() {
			g.others = append(g.others, name)
		}
	}
	g.heirs = slices.DeleteFunc(slices.Clone(g.others), func(name string) bool { return r.members[name].leaving })
	g.Quorum = reachable >= place.majority()
	return g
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
		if t := g.term.Load(); t != nil && (!o.groups[id].Quorum || o.groups[id].held > t.number) {
			t.cancel()
		}
	}
}
