package testbed

import (
	"errors"
	"fmt"
	"net/netip"
)

// Two sites that lose each other wholly. The far site has one host, and the radios at the far addresses.
// It gets a clients' network of its own, and not only a filter, because each site then claims the same floating addresses.

const (
	// farHost is the last byte of the far radios' addresses.
	farHost = 2
	// farTable is the router's table for what those radios send.
	farTable = 100
	// farRules takes their two addresses.
	farRules = `table ip far { chain passing { type filter hook forward priority filter;
	iifname "far" ip daddr != { %[1]s, %[2]s } drop; iifname "clients" ip daddr { %[1]s, %[2]s } drop; }; }`
)

// FarHidden is [Network.Hidden] for the radios that [Cluster.Split] leaves with its node.
func (n *Network) FarHidden() netip.Addr { return n.address(hiddenSubnet, farHost) }

// FarPublic is [Network.Public] for those radios.
func (n *Network) FarPublic() netip.Addr { return n.address(publicSubnet, farHost) }

// Split makes two islands of a cluster on a [Network], until it is healed. One has the node and the far radios, and the other
// has the rest. Nothing passes between them, on the link or on the clients' network.
func (c *Cluster) Split(far *Node) (heal func() error, _ error) {
	network := c.cfg.Network
	if network == nil {
		return nil, errors.New("islands need a test network")
	}
	if err := network.split(far.Index()); err != nil {
		return nil, err
	}
	healLinks := c.cutLinks(c.Links(far, true, true))
	return func() error { return errors.Join(network.join(far.Index()), healLinks()) }, nil
}

func (n *Network) split(host int) error {
	return shell(n.router.enter(),
		"ip link add far address "+routerMAC+" type bridge mcast_snooping 0",
		fmt.Sprintf("ip address add %s/32 dev far", n.NAT()),
		"ip link set far up",
		fmt.Sprintf("ip route add %s dev far table %d", n.subnet(clientSubnet), farTable),
		// The answers from the far bridge would fail a check of their way back against the main table.
		"echo 0 > /proc/sys/net/ipv4/conf/all/rp_filter", "echo 0 > /proc/sys/net/ipv4/conf/far/rp_filter",
		fmt.Sprintf("nft '"+farRules+"'", n.FarHidden(), n.FarPublic()),
		fmt.Sprintf("ip rule add from %s table %d", n.FarHidden(), farTable),
		fmt.Sprintf("ip rule add from %s table %d", n.FarPublic(), farTable),
		fmt.Sprintf("ip link set port%d master far", host))
}

func (n *Network) join(host int) error {
	return shell(n.router.enter(),
		fmt.Sprintf("ip rule flush table %d", farTable),
		"nft delete table ip far",
		fmt.Sprintf("ip link set port%d master clients", host),
		"ip link delete far")
}
