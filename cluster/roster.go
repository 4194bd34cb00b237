package cluster

import (
	"cmp"
	"context"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"holdfast/cluster/internal/link"
	"holdfast/internal/platform/wake"
)

type member struct {
	link.Identity // As last heard.
	status
	linked, spoke bool
	wasPresent    bool      // At some time since this node started.
	downSince     time.Time // Zero while it is present.
}

// roster gathers what is known of every node, and publishes it as an outlook.
// Raft's main loop calls it, so it must never wait for Raft.
type roster struct {
	node    *Node
	pinned  map[string]string // Addresses that this node was given, by name.
	current atomic.Pointer[outlook]
	changed wake.Signal // The View has.
	charted wake.Signal // The chart has.

	mu      sync.Mutex
	chart   *chart
	self    *member
	members map[string]*member // Those of the chart.
	seats   []claim            // Each group's, as its latest leader last gave them.
}

func newRoster(n *Node, c *chart, peers []Peer, self link.Identity) *roster {
	r := &roster{
		node: n, pinned: map[string]string{}, changed: wake.NewSignal(), charted: wake.NewSignal(),
		self: &member{Identity: self, linked: true, spoke: true}, seats: make([]claim, len(c.Groups)),
	}
	for _, p := range peers {
		r.pinned[p.Name] = p.Address
	}
	r.current.Store(&outlook{groups: make([]groupOutlook, len(c.Groups)), stale: make(chan struct{})})
	r.setChart(c)
	r.publish()
	return r
}

func (r *roster) outlook() *outlook { return r.current.Load() }

// adopt takes a committed chart, from wherever, if it is news.
func (r *roster) adopt(c *chart) {
	r.mu.Lock()
	foreign := r.chart.Cluster != "" && c.Cluster != r.chart.Cluster
	// The version is merged apart from the rest, because a node of the first release drops it from a chart that it rewrites.
	version := max(c.clusterVersion(), r.chart.clusterVersion())
	if c.Version <= r.chart.Version {
		c = r.chart
	}
	c = c.withClusterVersion(version)
	if foreign || c == r.chart {
		r.mu.Unlock()
		return
	}
	if speaks := r.self.MaxVersion; version > speaks {
		r.mu.Unlock()
		r.node.halt(fmt.Errorf("the cluster is at version %d, and this node speaks versions up to %d: upgrade it", version, speaks))
		return
	}
	for _, b := range c.Members {
		if old := r.chart.member(b.Name); b.Absent && old != nil && !old.Absent {
			r.node.logger.Warn("a peer has been down for long; its replicas are rebuilt where there is room", "peer", b.Name)
		}
	}
	r.node.mesh.Broadcast(link.Route{Service: serviceChart}, c.encode())
	r.setChart(c)
	r.publish()
	r.charted.Raise()
	self := c.member(r.node.name)
	unseated := self == nil || r.self.seat != "" && (self.Seat != r.self.seat || !self.owns(r.self.Disk))
	r.mu.Unlock()
	if unseated {
		r.node.halt(ErrRemoved)
	}
}

func (r *roster) setChart(c *chart) {
	members, addresses := map[string]*member{r.node.name: r.self}, map[string]string{}
	for _, b := range c.Members {
		if b.Name != r.node.name {
			members[b.Name] = cmp.Or(r.members[b.Name], &member{})
			addresses[b.Name] = r.address(b)
		}
	}
	r.chart, r.members = c, members
	r.node.mesh.SetMembers(link.Membership{Cluster: c.Cluster, Revision: c.Version, Peers: addresses, ClusterVersion: c.clusterVersion()})
}

func (r *roster) address(b memberEntry) string {
	if b.Seat != b.Name {
		return b.Address // What the founders were given may be long out of date.
	}
	return cmp.Or(r.pinned[b.Name], b.Address)
}

// change edits what is known of a peer, unless it is no longer a member.
func (r *roster) change(name string, edit func(*member)) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if m := r.members[name]; m != nil {
		edit(m)
		r.publish()
	}
}

func (r *roster) up(who link.Identity) {
	r.change(who.Name, func(m *member) {
		if !m.linked {
			r.node.logger.Info("a peer is up", "peer", who.Name)
		}
		m.linked, m.Identity = true, who
		// The chart goes first, so that whoever has our status has that too.
		r.node.mesh.Send(who.Name, link.Route{Service: serviceChart}, r.chart.encode())
		r.node.mesh.Send(who.Name, link.Route{Service: serviceStatus}, r.self.encode())
	})
}

func (r *roster) down(name string, cause error) {
	r.change(name, func(m *member) {
		if m.leaving || r.chart.member(name).Removing {
			r.node.logger.Info("a peer has left", "peer", name)
		} else {
			r.node.logger.Warn("a peer is down", "peer", name, "cause", cause)
			r.node.metrics.failures.Inc()
		}
		m.linked, m.spoke, m.status = false, false, status{}
	})
}

func (r *roster) heard(from string, encoded []byte) error {
	s, err := decodeStatus(encoded, len(r.node.groups))
	if err == nil {
		r.change(from, func(m *member) {
			if s.stalled && !m.stalled {
				r.node.logger.Warn("a peer can store nothing, and has stepped aside", "peer", from)
			}
			m.status, m.spoke = s, true
		})
	}
	return err
}

func (r *roster) heardChart(encoded []byte) error {
	c, err := decodeChart(encoded, r.node.data.Shards)
	if err == nil {
		r.adopt(c)
	}
	return err
}

// announce edits this node's own status, and tells the others.
func (r *roster) announce(edit func(*status)) {
	r.change(r.node.name, func(m *member) {
		edit(&m.status)
		r.node.mesh.Broadcast(link.Route{Service: serviceStatus}, m.encode())
	})
}

// refresh wakes all who wait for a new outlook.
func (r *roster) refresh() { r.change(r.node.name, func(*member) {}) }

func (r *roster) leave() { r.announce(func(s *status) { s.leaving = true }) }

func (r *roster) setStalled(stalled bool) {
	r.announce(func(s *status) { s.stalled = stalled || r.node.Err() != nil })
}

// takeSeat follows the start of the Raft groups.
func (r *roster) takeSeat(seat string) {
	r.announce(func(s *status) {
		s.seat = seat
		for id, g := range r.node.groups {
			// A replica that has been moved away may know only of long ago.
			if ours := g.seats(); r.seats[id].term == 0 && ours.votes(seat) {
				r.seats[id].seats = ours
			}
		}
	})
}

// termChanged renews this node's own claims.
func (r *roster) termChanged() {
	r.announce(func(s *status) {
		s.claims = nil
		for _, g := range r.node.groups {
			if t := g.term.Load(); t != nil {
				s.claims = append(s.claims, claim{g.id, t.number, t.announced.Load() && t.ctx.Err() == nil, g.seats()})
			}
		}
	})
}

// awaitSeat returns the name of a seat's node, once both it and this one can take part in Raft.
func (r *roster) awaitSeat(ctx context.Context, seat string) (string, error) {
	for {
		o := r.outlook()
		if who, ok := o.present[seat]; ok && r.node.Err() == nil {
			return who.Name, nil
		}
		if o.chart.seated(seat) == nil && r.node.Err() == nil {
			return "", fmt.Errorf("%w: %s", errVacantSeat, seat)
		}
		select {
		case <-o.stale:
		case <-ctx.Done():
			return "", ctx.Err()
		}
	}
}
