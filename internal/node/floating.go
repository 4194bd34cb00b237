package node

import (
	"fmt"
	"net/netip"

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

func (n *Node) roleIn(shard int) floating.Role {
	switch s := n.cluster.View().Shards[shard]; {
	case !s.Quorum:
		return floating.CutOff
	case s.Leader == n.cfg.Name:
		return floating.Leading
	case s.Leader == "":
		return floating.Vacant
	}
	return floating.Following
}

// mediaAddress is what a shard's SDP names.
func (n *Node) mediaAddress(shard int) netip.Addr {
	switch {
	case len(n.floating) > 0:
		return n.cfg.Floating.Addresses[shard]
	case n.cfg.Advertised.IsValid():
		return n.cfg.Advertised
	}
	return n.cfg.Media.Addr()
}
