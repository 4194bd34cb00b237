package node

import (
	"cmp"
	"encoding/json"
	"net"
	"net/netip"

	"holdfast/cluster"
	"holdfast/internal/operator/api"
)

// nodeInfo is what a node tells the others of itself.
type nodeInfo struct {
	SIP        netip.AddrPort `json:"sip"`
	TLS        netip.AddrPort `json:"tls"`
	Media      netip.AddrPort `json:"media"`
	Advertised netip.Addr     `json:"advertised"`
	Lanes      int            `json:"lanes"`
	URL        string         `json:"url"`
}

func encodeNodeInfo(cfg Config) []byte {
	meta, _ := json.Marshal(nodeInfo{cfg.SIP, cfg.TLS, cfg.Media, cfg.Advertised, cfg.MediaLanes, cfg.URL()}) // These types always marshal.
	return meta
}

// advertise returns one of the node's addresses as clients know it.
func (d nodeInfo) advertise(bound netip.AddrPort) string {
	return netip.AddrPortFrom(cmp.Or(d.Advertised, bound.Addr()), bound.Port()).String()
}

// memberCache is one View's members, decoded.
type memberCache struct {
	of     *cluster.View
	byName map[string]member
}

type member struct {
	cluster.Member
	nodeInfo
	sip, tls string
}

// membersByName is read for every SIP message, so it decodes only when the View has changed.
func (n *Node) membersByName() map[string]member {
	view, cached := n.cluster.View(), n.memberCache.Load()
	if cached != nil && cached.of == view {
		return cached.byName
	}
	byName := map[string]member{}
	for _, m := range view.Members {
		decoded := member{Member: m}
		if json.Unmarshal(m.Meta, &decoded.nodeInfo) == nil { // A node that was never heard has none.
			decoded.sip, decoded.tls = decoded.advertise(decoded.SIP), decoded.advertise(cmp.Or(decoded.TLS, decoded.SIP))
		}
		byName[m.Name] = decoded
	}
	n.memberCache.Store(&memberCache{view, byName})
	return byName
}

func (s apiSource) Cluster() (c api.Cluster) {
	view, byName := s.cluster.View(), s.membersByName()
	c.Domain, c.Self, c.Placed, c.Settled = s.Domain(), s.cfg.Name, view.Placed, view.Settled
	c.Version = view.Version
	for _, m := range view.Members {
		address, _, _ := net.SplitHostPort(m.Address)
		if sip := byName[m.Name].SIP; sip.IsValid() {
			address = sip.Addr().String()
		}
		c.Nodes = append(c.Nodes, api.Node{Name: m.Name, Address: address, SIP: byName[m.Name].sip, URL: byName[m.Name].URL, Alive: m.Alive,
			Zone: m.Zone, Drained: m.Drained, Removing: m.Removing, Version: m.Version})
	}
	for id, shard := range view.Shards {
		c.Shards = append(c.Shards, api.Shard{ID: id, Leader: shard.Leader, Replicas: shard.Replicas})
	}
	return c
}
