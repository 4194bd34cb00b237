package model

import (
	"math"
	"net/netip"
)

// AnyConnection is the number of no connection. A node opens one for a core's or a gateway's flow that has it.
const AnyConnection = math.MaxUint64

// Reliable reports whether the flow is a connection, which needs no retransmissions.
func (f *Flow) Reliable() bool { return f.GetConnection() != 0 || f.GetPartner() != "" }

// Secure reports whether the flow is TLS.
func (f *Flow) Secure() bool { return f.GetTls() || f.GetPartner() != "" }

// Transport names the flow's transport, as a Via does.
func (f *Flow) Transport() string {
	switch {
	case f.Secure():
		return "TLS"
	case f.Reliable():
		return "TCP"
	}
	return "UDP"
}

// Trunk reports whether the peer is a server that any node can reach, so that the flow dies with none.
func (f *Flow) Trunk() bool { return f.GetInner() || f.GetPartner() != "" }

// Intermediary reports whether the peer passes on the calls of others, so that their media need not come from its host.
func (f *Flow) Intermediary() bool { return f.GetCore() || f.GetGateway() != "" || f.Trunk() }

// Anywhere returns a trunk without the node and the connection that it took last.
func (f *Flow) Anywhere() *Flow {
	return &Flow{Inner: f.Inner, InnerSlot: f.InnerSlot, Partner: f.Partner}
}

// Same reports whether two flows are the same way to the same peer.
// It ignores the incarnation, which matters only to a connection, since no connection number is used in two runs of a node.
func (f *Flow) Same(other *Flow) bool {
	return f.GetRemote() == other.GetRemote() && f.GetConnection() == other.GetConnection() && f.GetFloating() == other.GetFloating() &&
		(f.Floats() || f.GetEdge() == other.GetEdge())
}

// Floats reports whether the flow outlives its node, because it is UDP to a floating SIP address.
func (f *Flow) Floats() bool { return f.GetFloating() != "" && !f.Reliable() }

// Host returns the peer's IP address.
func (f *Flow) Host() netip.Addr {
	remote, _ := netip.ParseAddrPort(f.GetRemote())
	return remote.Addr()
}

// Route is where a forwarded message goes now. With no Node and no Refusal, it waits.
type Route struct {
	Node string
	// Term differs whenever the message should be sent again at once.
	Term uint64
	// Isolated says that it is for the node's isolated shard.
	Isolated bool
	// Refusal is the cause of a 503.
	Refusal string
	// KeepsClient says that it waits for an isolation to begin, and that its sender would find no better node.
	// A node that may yet step back must not set it: its last answer can be lost, and a client that has had 100 Trying does not ask again.
	KeepsClient bool
}

// ForwardedMessage is a SIP message on its way from an edge to its shard's leader.
type ForwardedMessage = Offer
