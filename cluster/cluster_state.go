package cluster

import (
	"cmp"
	"reflect"
	"slices"
	"time"

	"holdfast/cluster/internal/link"
	"holdfast/cluster/internal/topology"
)

// clusterState is a View, with what only this package needs. It is immutable.
// A member is present if it is linked and can take part in Raft.
type clusterState struct {
	view      *View
	topology  *topology.Topology
	groups    []groupState             // By GroupID.
	present   map[string]link.Identity // By server ID.
	downSince map[string]time.Time     // By server ID: the members that are not present.
	leaving   map[string]bool          // By name.
	statuses  int                      // How many nodes' status is known, this one's included.
	changed   chan struct{}            // Closed when there is a newer state.
}

type groupState struct {
	Shard
	topology.Placement // Where the group is now, by the members' names.

	raftLeader   string   // Has won the latest election and still leads, whether or not it has announced.
	raftTerm     uint64   // The highest term that anybody is known to have won.
	preferred    string   // Who should lead it, or "" if anyone may.
	unwanted     bool     // This node should not lead it.
	otherVoters  []string // Those that are present, without this node.
	transferees  []string // Those of otherVoters that are not leaving, and so could take over.
	voterUnheard bool     // Some voter has not been present since this node started.
}

// state returns the latest. It takes no lock.
func (n *Node) state() *clusterState { return n.peers.current.Load() }

// reaches reports whether a member is present.
func (cs *clusterState) reaches(name string) bool {
	_, present := cs.present[cs.serverID(name)]
	return present
}

// serverID returns "" for a name that is no member's.
func (cs *clusterState) serverID(name string) string {
	if m := cs.topology.Member(name); m != nil {
		return m.ServerID
	}
	return ""
}

// publish works out a new clusterState. The caller holds p.mu.
func (p *peerTracker) publish() {
	old := p.current.Load()
	cs := &clusterState{
		view:      &View{Version: p.node.Version(), Placed: true, Settled: true},
		topology:  p.topology,
		groups:    make([]groupState, len(old.groups)),
		present:   map[string]link.Identity{},
		downSince: map[string]time.Time{},
		leaving:   map[string]bool{},
		changed:   make(chan struct{}),
	}
	for id, gs := range old.groups { // Terms never fall, even when their leaders are forgotten.
		cs.groups[id].Term, cs.groups[id].raftTerm = gs.Term, gs.raftTerm
	}
	for _, m := range p.topology.Members {
		p.addMember(cs, m)
	}
	p.addGroups(cs)

	// Callers compare Views by their pointers, so an equal one is used again.
	if reflect.DeepEqual(cs.view, old.view) {
		cs.view = old.view
	} else {
		defer p.viewChanged.Raise()
	}
	p.endLostTerms(cs)
	p.current.Store(cs)
	close(old.changed)
}

func (p *peerTracker) addMember(cs *clusterState, m topology.Member) {
	peer := p.members[m.Name]
	present := peer.linked && !peer.stalled && peer.serverID == m.ServerID && m.Owns(peer.Disk) && peer.MaxVersion >= p.topology.Version()
	cs.leaving[m.Name] = peer.leaving
	if peer.hasStatus {
		cs.statuses++
	}
	cs.view.Members = append(cs.view.Members, Member{
		Name: m.Name, Address: cmp.Or(p.address(m), peer.Address), Zone: m.Zone,
		Alive: present && !peer.leaving, Leaving: peer.linked && peer.leaving, Drained: m.Drained, Removing: m.Removing,
		Incarnation: peer.Incarnation, Meta: peer.Meta, Version: peer.MaxVersion, Connections: peer.connections,
	})
	cs.view.Placed = cs.view.Placed && !m.Removing
	if !present {
		if peer.downSince.IsZero() {
			peer.downSince = time.Now()
		}
		cs.downSince[m.ServerID] = peer.downSince
		return
	}
	cs.present[m.ServerID] = peer.Identity
	peer.wasPresent, peer.downSince = true, time.Time{}
	for _, l := range peer.leaderships {
		cs.groups[l.group].addLeader(m.Name, l)
		if l.term >= p.latest[l.group].term {
			p.latest[l.group] = l
		}
	}
}

// addLeader takes in that a node says it leads. A deposed leader may still say so, and the higher term wins.
func (gs *groupState) addLeader(name string, l leadership) {
	if l.announced {
		gs.Term = max(gs.Term, l.term)
	}
	if l.term < gs.raftTerm {
		return
	}
	gs.raftLeader, gs.raftTerm, gs.Leader = name, l.term, ""
	if l.announced {
		gs.Leader = name
	}
}

func (p *peerTracker) addGroups(cs *clusterState) {
	targets := make([]topology.Placement, len(cs.groups))
	for id := range targets {
		targets[id] = p.topology.Target(topology.GroupID(id))
	}
	inService := func(name string) bool { return cs.reaches(name) && !cs.leaving[name] && p.topology.Eligible(name) }
	for id, preferred := range topology.PreferredLeaders(targets, inService) {
		gs := &cs.groups[id]
		gs.preferred = preferred
		gs.unwanted = !targets[id].Votes(p.node.name) || !p.topology.Eligible(p.node.name)
		gs.Placement = p.topology.Named(p.latest[id].config)
		if len(gs.Voters) == 0 { // Until a configuration is known, the group is taken to be at its target.
			gs.Placement = targets[id]
		}
		p.addVoters(cs, gs)
		cs.view.Placed = cs.view.Placed && gs.Equal(targets[id]) && inService(gs.Leader)
		cs.view.Settled = cs.view.Settled && cs.view.Placed && (gs.Leader == preferred || preferred == "")
	}
	cs.view.Directory = cs.groups[topology.Directory].Shard
	for _, gs := range cs.groups[topology.Directory+1:] {
		cs.view.Shards = append(cs.view.Shards, gs.Shard)
	}
}

func (p *peerTracker) addVoters(cs *clusterState, gs *groupState) {
	gs.Shard.Replicas = slices.DeleteFunc(slices.Clone(gs.Voters), func(name string) bool { return p.topology.Member(name) == nil })
	for _, name := range gs.Shard.Replicas {
		peer := p.members[name]
		gs.voterUnheard = gs.voterUnheard || !peer.wasPresent
		if !cs.reaches(name) || peer == p.self {
			continue
		}
		gs.otherVoters = append(gs.otherVoters, name)
		if !peer.leaving {
			gs.transferees = append(gs.transferees, name)
		}
	}
	gs.Quorum = gs.HasQuorum(cs.reaches)
}

// endLostTerms ends the terms in which this node can no longer commit. Raft would find out only when its slow lease ran out.
func (p *peerTracker) endLostTerms(cs *clusterState) {
	for id, g := range p.node.groups {
		t, gs := g.term.Load(), &cs.groups[id]
		if t != nil && (p.self.stalled || p.self.serverID != "" && !gs.Quorum || gs.raftTerm > t.number) {
			t.cancel()
		}
	}
}
