package node

import (
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"holdfast/cluster"
	"holdfast/internal/model"
)

// The link says which nodes are alive. Whether each can also reach clients, and which floating
// SIP addresses it holds, the nodes tell each other here. The shards choose their flows by both.

// statusInterval is how often the status is sent although it has not changed, because the link may lose a message.
const statusInterval = time.Second

// edgeStatuses is the last status of each node, this one included.
type edgeStatuses struct {
	mu     sync.Mutex                                   // Orders the writers, and what they send.
	byNode atomic.Pointer[map[string]*model.EdgeStatus] // The map and its values are replaced, and never changed.
}

// set reports whether the status is news. The caller holds mu.
func (s *edgeStatuses) set(node string, status *model.EdgeStatus) bool {
	byNode := *s.byNode.Load()
	if byNode[node].EqualVT(status) {
		return false
	}
	byNode = maps.Clone(byNode)
	byNode[node] = status
	s.byNode.Store(&byNode)
	return true
}

func (n *Node) receiveEdgeStatus(from string, status *model.EdgeStatus) {
	n.edges.mu.Lock()
	changed := n.edges.set(from, status)
	n.edges.mu.Unlock()
	if changed {
		n.edgesChanged.Raise()
	}
}

// editEdgeStatus changes this node's own status, and sends it to the others if it has changed.
func (n *Node) editEdgeStatus(edit func(*model.EdgeStatus)) {
	n.edges.mu.Lock()
	defer n.edges.mu.Unlock()
	status := n.ownEdgeStatus().CloneVT()
	edit(status)
	slices.Sort(status.Holds)
	if n.edges.set(n.cfg.Name, status) {
		n.sendEdgeStatus()
		n.edgesChanged.Raise()
	}
}

func (n *Node) ownEdgeStatus() *model.EdgeStatus { return (*n.edges.byNode.Load())[n.cfg.Name] }

// sendEdgeStatus needs the lock, so that an older status is never sent after a newer one.
func (n *Node) sendEdgeStatus() {
	if n.cluster.Version() < cluster.Version2 {
		return
	}
	for _, m := range n.cluster.View().Members {
		if m.Name != n.cfg.Name && (m.Alive || m.Leaving) {
			n.send(m.Name, &model.Envelope{EdgeStatus: n.ownEdgeStatus()})
		}
	}
}

// followEdges passes each change of a node's status on to the parts that depend on it.
func (n *Node) followEdges(done <-chan struct{}) {
	ticker := time.NewTicker(statusInterval)
	defer ticker.Stop()
	for {
		select {
		case <-done:
			return
		case <-n.edgesChanged:
			n.floatingSIP.changed()
			n.nodesChanged()
			n.edge.LeadersChanged() // A node may have begun to serve a shard in isolation.
			continue
		case <-n.viewChanged: // A node that has just come up knows nothing of us.
			n.floatingSIP.changed()
		case <-ticker.C:
		}
		n.edges.mu.Lock()
		n.sendEdgeStatus()
		n.edges.mu.Unlock()
	}
}
