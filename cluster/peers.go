package cluster

import (
	"cmp"
	"context"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"holdfast/cluster/internal/link"
	"holdfast/cluster/internal/raftnode"
	"holdfast/cluster/internal/topology"
	"holdfast/internal/platform/wake"
)

// peerState is what has been heard from one member, which may be this node.
type peerState struct {
	link.Identity // As last heard.
	status
	connections uint64
	linked      bool
	hasStatus   bool
	wasPresent  bool      // At some time since this node started.
	downSince   time.Time // Zero while it is present.
}

// peerTracker gathers what is known of every member, and publishes it as a clusterState.
// Raft's main loop calls it, so it must never wait for Raft.
type peerTracker struct {
	node            *Node
	configured      map[string]string // The addresses in Config.Peers, by name.
	current         atomic.Pointer[clusterState]
	viewChanged     wake.Signal
	topologyChanged wake.Signal

	mu       sync.Mutex
	topology *topology.Topology
	self     *peerState
	members  map[string]*peerState // Those of the topology.
	latest   []leadership          // By GroupID: the last that was heard from the group's latest leader.
}

func newPeerTracker(n *Node, topo *topology.Topology, peers []Peer, self link.Identity) *peerTracker {
	p := &peerTracker{
		node:            n,
		configured:      map[string]string{},
		viewChanged:     wake.NewSignal(),
		topologyChanged: wake.NewSignal(),
		self:            &peerState{Identity: self, linked: true, hasStatus: true},
		latest:          make([]leadership, len(topo.Groups)),
	}
	for _, peer := range peers {
		p.configured[peer.Name] = peer.Address
	}
	p.current.Store(&clusterState{groups: make([]groupState, len(topo.Groups)), changed: make(chan struct{})})
	p.setTopology(topo)
	p.publish()
	return p
}

// adopt takes a committed topology, from the directory or from a peer, if it is newer than ours.
func (p *peerTracker) adopt(topo *topology.Topology) {
	if err := p.merge(topo); err != nil {
		p.node.halt(err)
	}
}

// merge returns why this node can take no further part, if the topology says so.
func (p *peerTracker) merge(topo *topology.Topology) error {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.topology.Cluster != "" && topo.Cluster != p.topology.Cluster {
		return nil
	}
	// A node of the first release drops the version from a topology that it rewrites.
	// So the higher version is kept, whichever of the two has the later revision.
	version := max(topo.Version(), p.topology.Version())
	if topo.Revision <= p.topology.Revision {
		topo = p.topology
	}
	topo = topo.WithVersion(version)
	if topo == p.topology {
		return nil
	}
	if version > p.self.MaxVersion {
		return fmt.Errorf("the cluster is at version %d, and this node speaks versions up to %d: upgrade it", version, p.self.MaxVersion)
	}

	for _, m := range topo.Members {
		if old := p.topology.Member(m.Name); m.Absent && old != nil && !old.Absent {
			p.node.logger.Warn("a peer has been down for long; its replicas are rebuilt where there is room", "peer", m.Name)
		}
	}
	p.node.mesh.Broadcast(link.Route{Service: serviceTopology}, topo.Encode())
	p.setTopology(topo)
	p.publish()
	p.topologyChanged.Raise()

	self := topo.Member(p.node.name)
	if self == nil || p.self.serverID != "" && (self.ServerID != p.self.serverID || !self.Owns(p.self.Disk)) {
		return ErrRemoved
	}
	return nil
}

func (p *peerTracker) setTopology(topo *topology.Topology) {
	members := map[string]*peerState{p.node.name: p.self}
	addresses := map[string]string{}
	for _, m := range topo.Members {
		if m.Name != p.node.name {
			members[m.Name] = cmp.Or(p.members[m.Name], &peerState{})
			addresses[m.Name] = p.address(m)
		}
	}
	p.topology, p.members = topo, members
	p.node.mesh.SetMembers(link.Membership{Cluster: topo.Cluster, Revision: topo.Revision, Peers: addresses, ClusterVersion: topo.Version()})
}

func (p *peerTracker) address(m topology.Member) string {
	if m.ServerID != m.Name {
		return m.Address // The member has joined since the bootstrap, so an address in Config.Peers may be that of its predecessor.
	}
	return cmp.Or(p.configured[m.Name], m.Address)
}

// change edits what is known of a peer, unless it is no longer a member.
func (p *peerTracker) change(name string, edit func(*peerState)) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if peer := p.members[name]; peer != nil {
		edit(peer)
		p.publish()
	}
}

// refresh publishes a new clusterState, which wakes all who wait for one.
func (p *peerTracker) refresh() { p.change(p.node.name, func(*peerState) {}) }

func (p *peerTracker) up(who link.Identity) {
	p.change(who.Name, func(peer *peerState) {
		if peer.linked {
			p.node.metrics.replacements.Inc()
		} else {
			p.node.logger.Info("a peer is up", "peer", who.Name)
		}
		peer.linked, peer.Identity = true, who
		peer.connections++
		// The topology goes first, so that whoever has our status has that too.
		p.node.mesh.SendUrgent(who.Name, link.Route{Service: serviceTopology}, p.topology.Encode())
		p.node.mesh.SendUrgent(who.Name, link.Route{Service: serviceStatus}, p.self.encode())
	})
}

func (p *peerTracker) down(name string, cause error) {
	p.change(name, func(peer *peerState) {
		if peer.leaving || p.topology.Member(name).Removing {
			p.node.logger.Info("a peer has left", "peer", name)
		} else {
			p.node.logger.Warn("a peer is down", "peer", name, "cause", cause)
			p.node.metrics.failures.Inc()
		}
		peer.linked, peer.hasStatus, peer.status = false, false, status{}
	})
}

func (p *peerTracker) receiveStatus(from string, encoded []byte) error {
	s, err := decodeStatus(encoded, len(p.node.groups))
	if err != nil {
		return err
	}
	p.change(from, func(peer *peerState) {
		if s.stalled && !peer.stalled {
			p.node.logger.Warn("a peer can store nothing, and has stepped aside", "peer", from)
		}
		peer.status, peer.hasStatus = s, true
	})
	return nil
}

func (p *peerTracker) receiveTopology(encoded []byte) error {
	topo, err := topology.Decode(encoded, p.node.data.Shards)
	if err != nil {
		return err
	}
	p.adopt(topo)
	return nil
}

// announce edits this node's own status, and tells the others.
func (p *peerTracker) announce(edit func(*status)) {
	p.change(p.node.name, func(self *peerState) {
		edit(&self.status)
		p.node.mesh.Broadcast(link.Route{Service: serviceStatus}, self.encode())
	})
}

func (p *peerTracker) leave() { p.announce(func(s *status) { s.leaving = true }) }

func (p *peerTracker) setStalled(stalled bool) {
	p.announce(func(s *status) { s.stalled = stalled || p.node.Err() != nil })
}

// groupsStarted tells the others that this node takes part in Raft.
func (p *peerTracker) groupsStarted(serverID string) {
	p.announce(func(s *status) {
		s.serverID = serverID
		for id, g := range p.node.groups {
			// Until a leader has been heard, our own configuration is the best that is known. But
			// if we have no vote in it, our replica was moved away, and it may be long out of date.
			if ours := g.raft.Configuration(); p.latest[id].term == 0 && ours.Votes(serverID) {
				p.latest[id].config = ours
			}
		}
	})
}

// termChanged tells the others anew which groups this node leads.
func (p *peerTracker) termChanged() {
	p.announce(func(s *status) {
		s.leaderships = nil
		for _, g := range p.node.groups {
			if t := g.term.Load(); t != nil {
				announced := t.announced.Load() && t.ctx.Err() == nil
				s.leaderships = append(s.leaderships, leadership{g.id, t.number, announced, g.raft.Configuration()})
			}
		}
	})
}

// awaitServer returns the name of a server's node, once both it and this one can take part in Raft.
func (p *peerTracker) awaitServer(ctx context.Context, serverID string) (string, error) {
	for {
		cs := p.current.Load()
		if who, ok := cs.present[serverID]; ok && p.node.Err() == nil {
			return who.Name, nil
		}
		if cs.topology.Server(serverID) == nil && p.node.Err() == nil {
			return "", fmt.Errorf("%w: %s", raftnode.ErrUnknownServer, serverID)
		}
		select {
		case <-cs.changed:
		case <-ctx.Done():
			return "", ctx.Err()
		}
	}
}
