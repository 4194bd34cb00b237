package node

import (
	"cmp"
	"encoding/json"
	"net"
	"net/netip"

	"holdfast/cluster"
	"holdfast/internal/operator/api"
)

// description is what a node tells the others of itself.
type description struct {
	SIP        netip.AddrPort `json:"sip"`
	TLS        netip.AddrPort `json:"tls"`
	Media      netip.AddrPort `json:"media"`
	Advertised netip.Addr     `json:"advertised"`
	Lanes      int            `json:"lanes"`
	URL        string         `json:"url"`
}

func describe(cfg Config) []byte {
	meta, _ := json.Marshal(description{cfg.SIP, cfg.TLS, cfg.Media, cfg.Advertised, cfg.MediaLanes, cfg.URL()}) // These types always marshal.
	return meta
}

// told returns one of the node's addresses as clients know it.
func (d description) told(bound netip.AddrPort) string {
	return netip.AddrPortFrom(cmp.Or(d.Advertised, bound.Addr()), bound.Port()).String()
}

// members is one View's members, decoded.
type members struct {
	of     *cluster.View
	byName map[string]member
}

type member struct {
	cluster.Member
	description
	sip, tls string
}

// known is read for every SIP message, so it decodes only when the View has changed.
func (n *Node) known() map[string]member {
	view, cached := n.cluster.View(), n.members.Load()
	if cached != nil && cached.of == view {
		return cached.byName
	}
	byName := map[string]member{}
	for _, m := range view.Members {
		known := member{Member: m}
		if json.Unmarshal(m.Meta, &known.description) == nil { // A node that was never heard has none.
			known.sip, known.tls = known.told(known.SIP), known.told(cmp.Or(known.TLS, known.SIP))
		}
		byName[m.Name] = known
	}
	n.members.Store(&members{view, byName})
	return byName
}

func (s source) Cluster() (c api.Cluster) {
	view, known := s.cluster.View(), s.known()
	c.Domain, c.Self, c.Placed, c.Settled = s.Domain(), s.cfg.Name, view.Placed, view.Settled
	c.Version = view.Version
	for _, m := range view.Members {
		address, _, _ := net.SplitHostPort(m.Address)
		if sip := known[m.Name].SIP; sip.IsValid() {
			address = sip.Addr().String()
		}
		c.Nodes = append(c.Nodes, api.Node{Name: m.Name, Address: address, SIP: known[m.Name].sip, URL: known[m.Name].URL, Alive: m.Alive,
			Zone: m.Zone, Drained: m.Drained, Removing: m.Removing, Version: m.Version})
	}
	for id, shard := range view.Shards {
		c.Shards = append(c.Shards, api.Shard{ID: id, Leader: shard.Leader, Replicas: shard.Replicas})
	}
	return c
}
