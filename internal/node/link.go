package node

import (
	"net/netip"
	"slices"

	"holdfast/cluster"
	"holdfast/internal/model"
	"holdfast/media"
)

// How the edge and the shards of this node reach those of all nodes.

// handler is what the cluster calls.
type handler struct{ *Node }

func (h handler) Lead(term *cluster.Term) {
	if len(h.floating) > 0 {
		defer h.floating[term.Shard()].Prepare()()
	}
	h.shards[term.Shard()].Lead(term)
}

func (h handler) Changed() {
	for _, a := range h.floating {
		a.Nudge()
	}
	h.edge.LeadersChanged()
	for _, s := range h.shards {
		s.NodesChanged()
	}
}

func (h handler) Receive(from string, payload []byte) {
	var parcel model.Envelope
	if err := parcel.UnmarshalVT(payload); err != nil {
		h.cfg.Logger.Error("cannot read a message from a peer", "peer", from, "error", err)
		return
	}
	h.unpack(&parcel)
}

func (n *Node) unpack(parcel *model.Envelope) {
	if o := parcel.Forwarded; o != nil && int(o.Shard) < len(n.shards) {
		n.shards[o.Shard].Submit(o)
	}
	if parcel.Delivery != nil {
		n.edge.Deliver(parcel.Delivery)
	}
}

func (n *Node) post(to string, parcel *model.Envelope) {
	if to == n.cfg.Name {
		n.unpack(parcel)
		return
	}
	payload, _ := parcel.MarshalVT() // The generated code has no failing path.
	n.cluster.Send(to, payload)
}

func slotOf(key string) uint32 { return uint32(cluster.Slot(key)) }

// router is the shards as the edge sees them.
type router struct{ *Node }

func (r router) Count() uint32              { return uint32(len(r.shards)) }
func (r router) Slot(key string) uint32     { return slotOf(key) }
func (r router) ShardOf(slot uint32) uint32 { return uint32(r.cluster.ShardOf(int(slot))) }

func (r router) Leader(shard uint32) (node string, term uint64, quorum bool) {
	s := r.cluster.View().Shards[shard]
	return s.Leader, s.Term, s.Quorum
}

func (r router) Offer(node string, offer *model.ForwardedMessage) {
	r.post(node, &model.Envelope{Forwarded: offer})
}

// neighbours is the cluster as a shard sees it.
type neighbours struct {
	*cluster.Node
	node *Node
}

func (n neighbours) Self() string           { return n.node.cfg.Name }
func (n neighbours) Slot(key string) uint32 { return slotOf(key) }

// Edge counts this node as alive even while it leaves: as long as it leads, there is no better way out.
// Nor is there for a connection to another node that leaves, so it is used until it closes.
func (n neighbours) Edge(flow *model.Flow) (address string, alive bool) {
	m := n.node.known()[flow.Edge]
	if address = m.sip; flow.Secure() {
		address = m.tls
	}
	// Any run of a node can dial a partner or a core.
	dialled := flow.Partner != "" || flow.Connection == model.AnyConnection
	return address, (m.Alive || flow.Edge == n.Self() || m.Leaving && flow.Reliable()) && (!flow.Reliable() || dialled || flow.Incarnation == m.Incarnation)
}

func (n neighbours) Relays(address netip.AddrPort) bool {
	for _, m := range n.node.known() {
		offset := int(address.Port()) - int(m.Media.Port())
		if (address.Addr() == m.Media.Addr() || address.Addr() == m.Advertised || slices.Contains(n.node.cfg.Floating.Addresses, address.Addr())) && offset >= 0 && offset < n.Shards()*m.Lanes*media.PortsPerLane {
			return true
		}
	}
	return false
}

func (n neighbours) Deliver(edge string, d *model.Delivery) {
	for _, part := range splitDelivery(d) {
		n.node.post(edge, &model.Envelope{Delivery: part})
	}
}
