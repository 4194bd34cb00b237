package node

import (
	"cmp"
	"encoding/json"
	"net"
	"net/netip"
	"slices"

	"holdfast/cluster"
	"holdfast/internal/model"
	"holdfast/internal/operator/api"
)

// nodeInfo is what a node tells the others of itself.
type nodeInfo struct {
	SIP         netip.AddrPort `json:"sip"`
	TLS         netip.AddrPort `json:"tls"`
	Media       netip.AddrPort `json:"media"`
	Advertised  netip.Addr     `json:"advertised"`
	Lanes       int            `json:"lanes"`
	URL         string         `json:"url"`
	FloatingSIP netip.Addr     `json:"floating_sip,omitzero"`
	Handsets    netip.AddrPort `json:"handsets,omitzero"`
}

func encodeNodeInfo(cfg Config) []byte {
	info := nodeInfo{cfg.SIP, cfg.TLS, cfg.Media, cfg.Advertised, cfg.MediaLanes, cfg.URL(), cfg.Floating.SIP, cfg.handsetAddress()}
	meta, _ := json.Marshal(info) // These types always marshal.
	return meta
}

// advertise returns one of the node's addresses as clients know it.
func (d nodeInfo) advertise(bound netip.AddrPort) string {
	return netip.AddrPortFrom(cmp.Or(d.Advertised, bound.Addr()), bound.Port()).String()
}

// memberCache is one View's members, decoded, with one set of their edges' statuses.
type memberCache struct {
	view     *cluster.View
	statuses *map[string]*model.EdgeStatus
	byName   map[string]member
	holders  map[string]string // By floating SIP address.
}

type member struct {
	cluster.Member
	nodeInfo
	sip, tls string
	status   *model.EdgeStatus // Nil until this run of the node has sent one.
}

// servesClients reports whether the node is in service, and can exchange SIP with clients.
func (m member) servesClients() bool { return m.Alive && !m.status.GetCutOff() }

func (m member) holds(address string) bool { return slices.Contains(m.status.GetHolds(), address) }

func (n *Node) membersByName() map[string]member { return n.members().byName }

// members is read for every SIP message, so it decodes only when something has changed.
func (n *Node) members() *memberCache {
	view, statuses, cached := n.cluster.View(), n.edges.byNode.Load(), n.memberCache.Load()
	if cached != nil && cached.view == view && cached.statuses == statuses {
		return cached
	}
	c := &memberCache{view: view, statuses: statuses, byName: map[string]member{}, holders: map[string]string{}}
	for _, m := range view.Members {
		decoded := member{Member: m}
		if json.Unmarshal(m.Meta, &decoded.nodeInfo) == nil { // A node that was never heard has none.
			decoded.sip, decoded.tls = decoded.advertise(decoded.SIP), decoded.advertise(cmp.Or(decoded.TLS, decoded.SIP))
		}
		if status := (*statuses)[m.Name]; status.GetIncarnation() == m.Incarnation {
			decoded.status = status
		}
		if len(m.Meta) == 0 {
			decoded.FloatingSIP = floatingAddressOf(m.Name, *statuses)
		}
		c.byName[m.Name] = decoded
		if m.Alive || m.Leaving || m.Name == n.cfg.Name {
			c.addHolder(decoded)
		}
	}
	n.memberCache.Store(c)
	return c
}

// floatingAddressOf returns what the other nodes say of one that this node has never heard.
func floatingAddressOf(name string, statuses map[string]*model.EdgeStatus) netip.Addr {
	for _, status := range statuses {
		if address, err := netip.ParseAddr(status.FloatingAddresses[name]); err == nil {
			return address
		}
	}
	return netip.Addr{}
}

// addHolder settles the moment in which an address is handed over, and two nodes hold it, in favour of the one that keeps it.
func (c *memberCache) addHolder(m member) {
	for _, address := range m.status.GetHolds() {
		other, contested := c.byName[c.holders[address]]
		if !contested || outranks(m, other, address) {
			c.holders[address] = m.Name
		}
	}
}

func (s apiSource) Cluster() (c api.Cluster) {
	view, byName := s.cluster.View(), s.membersByName()
	c.Domain, c.Self, c.Placed, c.Settled = s.Domain(), s.cfg.Name, view.Placed, view.Settled
	c.Version = view.Version
	for _, m := range view.Members {
		address, _, _ := net.SplitHostPort(m.Address)
		if sip := byName[m.Name].SIP; sip.IsValid() {
			address = sip.Addr().String()
		} else if sip, isRemembered := (*s.isolator.neighbors.addresses.Load())[m.Name]; isRemembered {
			address = sip.Addr().String()
		}
		known := byName[m.Name]
		node := api.Node{Name: m.Name, Address: address, SIP: known.sip, URL: known.URL, Alive: m.Alive,
			Zone: m.Zone, Drained: m.Drained, Removing: m.Removing, Version: m.Version, CutOff: m.Alive && known.status.GetCutOff()}
		node.Isolated = (m.Alive || m.Name == c.Self) && known.status.GetIsolated()
		node.SteppedBack = m.Name == c.Self && s.isolator.situation.Load().steppedBack
		node.CopiesAudit = m.Alive && known.status.GetCopiesAudit()
		c.Settled = c.Settled && !node.CopiesAudit
		if known.FloatingSIP.IsValid() {
			node.FloatingSIP = known.FloatingSIP.String()
			node.FloatingSIPAt = s.members().holders[node.FloatingSIP]
		}
		c.Nodes = append(c.Nodes, node)
	}
	for id, shard := range view.Shards {
		c.Shards = append(c.Shards, api.Shard{ID: id, Leader: shard.Leader, Replicas: shard.Replicas})
	}
	return c
}
