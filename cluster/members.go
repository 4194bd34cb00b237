package cluster

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"holdfast/cluster/internal/store"
	"holdfast/cluster/internal/topology"
)

// reconcileDelay paces the directory's leader in looking at the members.
const reconcileDelay = 100 * time.Millisecond

var (
	// ErrNoSuchMember says that a name is not in the cluster.
	ErrNoSuchMember = errors.New("there is no such node")
	// ErrLastMember says that no other node could take over.
	ErrLastMember = errors.New("no other node is up and in service")
)

// Drain moves a member's leaders, and such of its replicas as others can hold, to
// other members; or lets them come back. It returns once that is decided: the View shows when it is done.
func (n *Node) Drain(ctx context.Context, name string, drained bool) error {
	return n.updateMember(ctx, name, func(m *topology.Member) { m.Drained = drained })
}

// Remove moves all that a member holds to others, and then forgets it. It returns
// once that is decided. The member need not be up; if it is, its Err becomes ErrRemoved.
func (n *Node) Remove(ctx context.Context, name string) error {
	return n.updateMember(ctx, name, func(m *topology.Member) { m.Removing = true })
}

func (n *Node) updateMember(ctx context.Context, name string, edit func(*topology.Member)) error {
	_, err := n.updateTopology(ctx, func(topo *topology.Topology) error {
		m := topo.Member(name)
		if m == nil {
			return fmt.Errorf("%q: %w", name, ErrNoSuchMember)
		}
		edit(m)
		cs := n.state()
		inService := func(m topology.Member) bool { return !m.Ineligible() && cs.reaches(m.Name) }
		if (m.Drained || m.Removing) && !slices.ContainsFunc(topo.Members, inService) {
			return fmt.Errorf("%s must stay: %w", name, ErrLastMember)
		}
		return nil
	})
	return err
}

// reconcileMembers keeps the topology true to what this node sees, while it leads the directory.
func (n *Node) reconcileMembers(t *Term) {
	for t.ctx.Err() == nil {
		cs := n.state()
		current := cs.topology.Encode()
		next, err := n.editTopology(current, n.observeMembers)
		if err == nil && !slices.Equal(next.Encode(), current) {
			_, _ = n.updateTopology(t.ctx, n.observeMembers) // If it fails, the next round tries again.
			n.sleep(reconcileDelay)
			continue
		}
		var recheck <-chan time.Time
		if len(cs.downSince) > 0 {
			recheck = time.After(min(n.rebuildAfter/4, time.Second))
		}
		select {
		case <-cs.changed:
			n.sleep(reconcileDelay)
		case <-recheck:
		case <-t.Done():
		}
	}
}

// observeMembers writes into a topology what this node sees of the members.
func (n *Node) observeMembers(topo *topology.Topology) error {
	cs := n.state()
	for i := range topo.Members {
		m := &topo.Members[i]
		if who, up := cs.present[m.ServerID]; up {
			m.Disk = cmp.Or(m.Disk, who.Disk)
			m.Zone, m.Address, m.Absent = who.Zone, who.Address, false
		} else if since, down := cs.downSince[m.ServerID]; down && time.Since(since) >= n.rebuildAfter {
			m.Absent = true
		}
	}
	// A member is forgotten once no group holds it. Only a group's leader can say so for certain.
	topo.Members = slices.DeleteFunc(topo.Members, func(m topology.Member) bool {
		return m.Removing && !slices.ContainsFunc(cs.groups, func(gs groupState) bool { return gs.raftLeader == "" || gs.Holds(m.Name) })
	})
	if common := cs.commonVersion(topo); common > topo.Version() {
		topo.ClusterVersion = common
	}
	return nil
}

// updateTopology commits an edit of the topology, with the placement that follows from it. The edit may run more than once.
func (n *Node) updateTopology(ctx context.Context, edit func(*topology.Topology) error) (*topology.Topology, error) {
	for {
		if err := n.SyncDirectory(ctx); err != nil {
			return nil, err
		}
		var stored []byte
		n.directory.replica.Read(func(s *store.State) { stored = s.Records.Get(topology.Key) })
		before := stored
		if stored == nil { // The cluster is new, and this is the first commit of its topology.
			before = n.state().topology.Encode()
		}
		topo, err := n.editTopology(before, edit)
		if err != nil || slices.Equal(topo.Encode(), stored) {
			return topo, err
		}
		topo.Revision++
		changes := []Change{{Key: topology.Key, Value: topo.Encode()}}
		for _, m := range n.state().topology.Members {
			if m.Removing && topo.Member(m.Name) == nil { // It can no longer discard what it has staged.
				changes = append(changes, n.directory.piecesOf(m.Name)...)
			}
		}
		err = n.UpdateDirectory(ctx, []Change{{Key: topology.Key, Value: stored}}, changes)
		if !errors.Is(err, ErrConflict) {
			return topo, err
		}
	}
}

// editTopology returns what an edit, and the planning that follows it, make of an encoded topology.
func (n *Node) editTopology(encoded []byte, edit func(*topology.Topology) error) (*topology.Topology, error) {
	topo, err := topology.Decode(encoded, n.data.Shards)
	if err != nil {
		return nil, fmt.Errorf("the directory: %w", err)
	}
	topo = topo.WithVersion(n.state().topology.Version())
	if err := edit(topo); err != nil {
		return nil, err
	}
	topo.Cluster = cmp.Or(topo.Cluster, randomID())
	topo.Plan(n.data.Replicas, n.state().reaches)
	return topo, nil
}

// persistTopology writes each new topology to the manifest, off the paths that must not wait for a disk.
// The manifest's format rises with it, and only then does Version.
func (n *Node) persistTopology() {
	for n.await(n.peers.topologyChanged) {
		topo := n.state().topology
		if err := n.data.Update(func(m *store.Manifest) { m.Topology = topo }); err != nil {
			n.failDisk(err)
			continue
		}
		if version := topo.Version(); version > n.Version() {
			n.version.Store(int64(version))
			n.logger.Info("the cluster's version has risen", "version", version)
			n.peers.refresh()
		}
	}
}
