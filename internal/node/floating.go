package node

import (
	"cmp"
	"fmt"
	"net/netip"

	"holdfast/cluster"
	"holdfast/internal/node/floating"
	"holdfast/internal/platform/pause"
)

// Floating is the addresses that move between nodes.
type Floating struct {
	Addresses       []netip.Addr // For media: one for each shard, or none. Each follows its shard's leader.
	SIP             netip.Addr   // This node's floating SIP address, if it is valid.
	Interface, Hook string
}

func (n *Node) openFloating(pauses *pause.Detector) error {
	f := n.cfg.Floating
	if len(f.Addresses) == 0 {
		return nil
	}
	if len(f.Addresses) != n.cluster.Shards() {
		return fmt.Errorf("there are %d floating addresses for %d shards: each shard needs its own", len(f.Addresses), n.cluster.Shards())
	}
	on, err := floating.InterfaceOf(f.Interface, n.cfg.Media.Addr())
	if err != nil {
		return fmt.Errorf("floating addresses: %w", err)
	}
	for id, address := range f.Addresses {
		a, err := floating.Open(floating.Config{
			Address: address, Interface: on, Hook: f.Hook, Role: func() floating.Role { return n.roleIn(id) }, Pause: pauses, Logger: n.cfg.Logger,
		})
		if err != nil {
			return err
		}
		n.floating = append(n.floating, a)
		n.onClose(a.Close)
	}
	return nil
}

// reviewFloating follows a new View. A node whose link is new may have kept an address while it was cut off, and drawn its packets.
func (n *Node) reviewFloating() {
	var connections uint64
	for _, m := range n.cluster.View().Members {
		connections += m.Connections
	}
	isRelinked := n.linkConnections.Swap(connections) != connections
	for _, a := range n.floating {
		if isRelinked {
			a.Reclaim()
		}
		a.RoleChanged()
	}
}

func (n *Node) roleIn(shard int) floating.Role {
	switch s := n.cluster.View().Shards[shard]; {
	case !s.Quorum && (n.cluster.Version() < cluster.Version2 || n.isolator.isLedElsewhere(shard)):
		return floating.CutOff
	case !s.Quorum: // As far as the clients' network tells, nobody else can take the address, and the calls that are up need it.
		return floating.Vacant
	case s.Leader == n.cfg.Name:
		return floating.Leading
	case s.Leader == "":
		return floating.Vacant
	}
	return floating.Following
}

// mediaAddress is what a shard's SDP names.
func (n *Node) mediaAddress(shard int) netip.Addr {
	if len(n.floating) > 0 {
		return n.cfg.Floating.Addresses[shard]
	}
	return n.ownMediaAddress()
}

func (n *Node) ownMediaAddress() netip.Addr { return cmp.Or(n.cfg.Advertised, n.cfg.Media.Addr()) }
