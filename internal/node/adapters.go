package node

import (
	"context"
	"net/netip"
	"slices"

	"holdfast/cluster"
	"holdfast/internal/model"
	"holdfast/internal/shard"
	"holdfast/media"
)

// How the edge and the shards of this node reach those of all nodes.

// clusterHandler is what the cluster calls.
type clusterHandler struct{ *Node }

func (h clusterHandler) Lead(term *cluster.Term) {
	if len(h.floating) > 0 {
		defer h.floating[term.Shard()].Prepare()()
	}
	h.shards[term.Shard()].Lead(term)
}

func (h clusterHandler) Changed() {
	h.reviewFloating()
	h.edge.LeadersChanged()
	h.viewChanged.Raise()
	h.nodesChanged()
}

func (n *Node) nodesChanged() {
	n.isolator.wake.Raise()
	for _, s := range n.runningShards() {
		s.NodesChanged()
	}
}

// runningShards returns this node's shards, and then its isolated ones.
func (n *Node) runningShards() []*shard.Shard {
	shards := slices.Clip(n.shards)
	for _, h := range n.isolator.hosts {
		if s := h.current.Load(); s != nil {
			shards = append(shards, s)
		}
	}
	return shards
}

func (h clusterHandler) Receive(from string, payload []byte) {
	var envelope model.Envelope
	if err := envelope.UnmarshalVT(payload); err != nil {
		h.cfg.Logger.Error("cannot read a message from a peer", "peer", from, "error", err)
		return
	}
	if envelope.EdgeStatus != nil {
		h.receiveEdgeStatus(from, envelope.EdgeStatus)
	}
	if envelope.Overlay != nil {
		h.isolator.receiveOverlay(envelope.Overlay)
	}
	h.dispatch(&envelope)
}

func (n *Node) dispatch(envelope *model.Envelope) {
	if o := envelope.Forwarded; o != nil && int(o.Shard) < len(n.shards) {
		if o.Isolated {
			n.isolator.hosts[o.Shard].submit(o)
		} else {
			n.shards[o.Shard].Submit(o)
		}
	}
	if o := envelope.FormerCall; o != nil && int(o.Shard) < len(n.shards) {
		n.shards[o.Shard].RaiseInFormerCall(o.Message)
	}
	if envelope.Delivery != nil {
		n.edge.Deliver(envelope.Delivery)
	}
}

func (n *Node) send(to string, envelope *model.Envelope) {
	if to == n.cfg.Name {
		n.dispatch(envelope)
		return
	}
	payload, _ := envelope.MarshalVT() // The generated code has no failing path.
	n.cluster.Send(to, payload)
}

func slotOf(key string) uint32 { return uint32(cluster.Slot(key)) }

// edgeShards is the shards as the edge sees them.
type edgeShards struct{ *Node }

func (r edgeShards) Count() uint32              { return uint32(len(r.shards)) }
func (r edgeShards) Slot(key string) uint32     { return slotOf(key) }
func (r edgeShards) ShardOf(slot uint32) uint32 { return uint32(r.cluster.ShardOf(int(slot))) }

func (r edgeShards) Leader(shard uint32) (node string, term uint64, quorum bool) {
	s := r.cluster.View().Shards[shard]
	return s.Leader, s.Term, s.Quorum
}

func (r edgeShards) Offer(node string, offer *model.ForwardedMessage) {
	if r.cluster.Version() < cluster.Version2 {
		offer = offer.AsVersion1()
	}
	r.send(node, &model.Envelope{Forwarded: offer})
}

// shardCluster is the cluster as a shard sees it.
type shardCluster struct {
	*cluster.Node
	node *Node
}

func (n shardCluster) Self() string           { return n.node.cfg.Name }
func (n shardCluster) Slot(key string) uint32 { return slotOf(key) }

func (n shardCluster) AskShard(ctx context.Context, q *model.Query) (*model.Report, error) {
	return n.node.askShard(ctx, q)
}

func (n shardCluster) SteppedBack() bool { return n.node.isolator.situation.Load().steppedBack }

func (n shardCluster) SyncDirectory(ctx context.Context) error { return n.node.syncDirectory(ctx) }

func (n shardCluster) CatchUpDirectory(ctx context.Context) error {
	if n.node.isolator.situation.Load().directoryLost {
		return nil
	}
	return n.SyncDirectory(ctx)
}

// Edge returns the SIP address of a flow's node, and whether that node can still send on the flow.
func (n shardCluster) Edge(flow *model.Flow) (address string, alive bool) {
	members := n.node.members()
	m := members.byName[flow.Edge]
	address = m.sip
	if flow.Secure() {
		address = m.tls
	}
	if flow.Floating != "" {
		address = n.node.floatingHostPort(flow)
		holder := members.holders[flow.Floating]
		if flow.Floats() || holder != flow.Edge { // A connection does not survive the move of its address.
			return address, flow.Floats() && holder != ""
		}
	}
	// This node counts as running even while it leaves, because as long as it leads there is no better way out.
	// Nor is there for a connection to another node that leaves, so that is used until it closes.
	running := m.servesClients() || flow.Edge == n.Self() || m.Leaving && flow.Reliable()
	// A client's connection ends with its process, but any run of a node can dial a partner or a core.
	dialled := flow.Partner != "" || flow.Connection == model.AnyConnection
	return address, running && (!flow.Reliable() || dialled || flow.Incarnation == m.Incarnation)
}

func (n shardCluster) HolderOf(address string) string { return n.node.members().holders[address] }

// Relays reports whether an address is one of the cluster's own media ports.
func (n shardCluster) Relays(address netip.AddrPort) bool {
	host := address.Addr()
	floating := slices.Contains(n.node.cfg.Floating.Addresses, host)
	for _, m := range n.node.membersByName() {
		offset := int(address.Port()) - int(m.Media.Port())
		inRange := offset >= 0 && offset < n.Shards()*m.Lanes*media.PortsPerLane
		if inRange && (host == m.Media.Addr() || host == m.Advertised || floating) {
			return true
		}
	}
	return false
}

func (n shardCluster) Deliver(edge string, d *model.Delivery) {
	answers := len(d.Settled) + len(d.Unmatched) + len(d.Failed) + len(d.Declined)
	if m := n.node.membersByName()[edge]; !m.Alive && !m.Leaving && edge != n.Self() && answers == 0 {
		return // These are only copies, on the chance that the node still runs. The link would count each as a loss.
	}
	for _, part := range splitDelivery(d) {
		n.node.send(edge, &model.Envelope{Delivery: part})
	}
}
