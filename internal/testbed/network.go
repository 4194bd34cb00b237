package testbed

import (
	"errors"
	"fmt"
	"net/netip"
	"sync/atomic"
)

// Network is a small carrier's network, made of namespaces. The radios are in this process, so it must be [Isolated].
//
//	                                                    ┌── host 0 ──┐
//	radios ── router, with NAT ── the clients' network ─┼── host 1 ──┼─ the link network, with delay, loss and rate limits
//	                                                    └── host 2 ──┘
//
// The NAT is the strictest usual kind. It gives each flow a random port, and drops every inbound flow that it has not seen go out.
// One process can have up to 250 networks, and they share nothing.
type Network struct {
	// Hosts goes into [Config].
	Hosts []Host

	id     byte // The third byte of every address.
	router *namespace
	hosts  []*namespace
	links  *linkNetwork
}

// The second byte of each of the network's subnets, which are all 10.x.id.0/24.
const (
	hiddenSubnet = 1 // Radios behind the NAT.
	publicSubnet = 2 // Radios that are routed as they are.
	clientSubnet = 3 // The nodes' SIP and media addresses.
	linkSubnet   = 4

	routerHost = 254
)

// routerMAC is set, because a bridge with no address of its own borrows a port's. One host's power cut could then lose the others' packets.
const routerMAC = "02:00:00:00:01:00"

// natRules takes the hidden subnet and the NAT's address. Masquerading would forget a flow that [Cluster.Split] moves to another bridge.
// Connection tracking lets answers in, so only a new inbound flow has the original direction.
const natRules = `table ip nat {
	chain outward { type nat hook postrouting priority srcnat; ip saddr %[1]s snat to %[2]s fully-random; }
	chain passing { type filter hook forward priority filter; ip daddr %[1]s ct direction original drop; }
	chain local { type filter hook input priority filter; meta l4proto { udp, tcp } drop; }
}`

var networks atomic.Uint32

// NewNetwork makes a network with so many hosts, and perfect links between them.
func NewNetwork(hosts int) (_ *Network, err error) {
	if !Isolated() {
		return nil, errors.New("a test network needs a network namespace of its own")
	}
	n := &Network{id: byte(networks.Add(1)), hosts: make([]*namespace, hosts), Hosts: make([]Host, hosts)}
	n.links = newLinkNetwork(hosts)
	defer func() {
		if err != nil {
			n.Close()
		}
	}()
	if err := n.addRouter(); err != nil {
		return nil, err
	}
	for i := range hosts {
		if err := n.PowerOn(i); err != nil {
			return nil, err
		}
	}
	return n, nil
}

func (n *Network) address(subnet, host int) netip.Addr {
	return netip.AddrFrom4([4]byte{10, byte(subnet), n.id, byte(host)})
}

func (n *Network) subnet(subnet int) netip.Prefix { return netip.PrefixFrom(n.address(subnet, 0), 24) }

// Hidden returns the address of radios behind the NAT.
func (n *Network) Hidden() netip.Addr { return n.address(hiddenSubnet, 1) }

// NAT returns the address that the nodes see those radios at.
func (n *Network) NAT() netip.Addr { return n.address(clientSubnet, routerHost) }

// Public returns the address of radios that are behind no NAT.
func (n *Network) Public() netip.Addr { return n.address(publicSubnet, 1) }

// Spare returns the i-th of 150 unused addresses of the clients' network, such as floating addresses need.
func (n *Network) Spare(i int) netip.Addr { return n.address(clientSubnet, 100+i) }

// AddDefaultRoute is for phones that count as offline without one. It leads only to the router, which has none itself.
func (n *Network) AddDefaultRoute() error {
	return shell(nil, fmt.Sprintf("ip route add default via %s src %s", n.address(publicSubnet, routerHost), n.Public()))
}

func (n *Network) addRouter() (err error) {
	n.router, err = newNamespace()
	if err != nil {
		return err
	}
	radios := fmt.Sprint("radios", n.id)
	err = shell(nil,
		fmt.Sprintf("ip link add %s type veth peer name radios netns %d", radios, n.router.PID()),
		fmt.Sprintf("ip address add %s/24 dev %s", n.Hidden(), radios),
		fmt.Sprintf("ip address add %s/24 dev %s", n.Public(), radios),
		fmt.Sprintf("ip address add %s/24 dev %s", n.FarHidden(), radios),
		fmt.Sprintf("ip address add %s/24 dev %s", n.FarPublic(), radios),
		fmt.Sprintf("ip link set %s up", radios),
		fmt.Sprintf("ip route add %s via %s src %s", n.subnet(clientSubnet), n.address(publicSubnet, routerHost), n.Public()))
	if err != nil {
		return err
	}
	return shell(n.router.enter(),
		"ip link add clients address "+routerMAC+" type bridge mcast_snooping 0",
		fmt.Sprintf("ip address add %s/24 dev clients", n.address(clientSubnet, routerHost)),
		fmt.Sprintf("ip address add %s/24 dev radios", n.address(hiddenSubnet, routerHost)),
		fmt.Sprintf("ip address add %s/24 dev radios", n.address(publicSubnet, routerHost)),
		"ip link set clients up", "ip link set radios up", "echo 1 > /proc/sys/net/ipv4/ip_forward",
		fmt.Sprintf("nft '"+natRules+"'", n.subnet(hiddenSubnet), n.NAT()))
}

// PowerOn gives a host a fresh kernel, which knows of no connection. Its addresses are as before.
func (n *Network) PowerOn(i int) error {
	host, err := newNamespace()
	if err != nil {
		return err
	}
	n.hosts[i] = host
	n.Hosts[i] = Host{Address: n.address(clientSubnet, i+1), Link: n.address(linkSubnet, i+1), Enter: host.enter(), Dial: host.dial}
	device := fmt.Sprintf("link%d-%d", n.id, i)
	if err := n.links.attach(i, device); err != nil {
		return err
	}
	return errors.Join(
		shell(nil, fmt.Sprintf("ip link set %s netns %d", device, host.PID())),
		shell(n.router.enter(),
			fmt.Sprintf("ip link add port%d type veth peer name eth0 address 02:00:00:00:00:%02x netns %d", i, i+1, host.PID()),
			fmt.Sprintf("ip link set port%d master clients up", i)),
		shell(host.enter(),
			"ip link set lo up", "ip link set eth0 up", fmt.Sprintf("ip link set %s txqueuelen 4096 up", device),
			fmt.Sprintf("ip address add %s/24 dev eth0", n.Hosts[i].Address),
			fmt.Sprintf("ip route add default via %s", n.address(clientSubnet, routerHost)),
			fmt.Sprintf("ip address add %s/32 dev %s", n.Hosts[i].Link, device),
			// CUBIC is the distributions' default, and fares worse under loss than some hosts' own choice.
			fmt.Sprintf("ip route add %s dev %s congctl cubic", n.subnet(linkSubnet), device)))
}

// PowerOff silences a host for good, so that nothing which its kernel says as its node dies gets out. Kill the node next.
func (n *Network) PowerOff(i int) error {
	n.links.detach(i)
	defer n.hosts[i].Kill()
	return shell(n.router.enter(), fmt.Sprintf("ip link delete port%d", i))
}

// Unplug takes a host off the clients' network, until the returned function is called. With carrier, the fault is beyond the
// host's own cable, so its interface still looks well.
func (n *Network) Unplug(i int, carrier bool) (plug func() error, _ error) {
	fault := "down"
	if carrier {
		fault = "nomaster"
	}
	plug = func() error { return shell(n.router.enter(), fmt.Sprintf("ip link set port%d master clients up", i)) }
	return plug, shell(n.router.enter(), fmt.Sprintf("ip link set port%d %s", i, fault))
}

// Shape gives every link between the hosts the same quality, in each direction.
func (n *Network) Shape(q Quality) { n.links.shape(q) }

// Cut drops all that one host sends to another over the link network, until the returned function is called.
func (n *Network) Cut(from, to int) (heal func()) { return n.links.cut(from, to) }

// Carried returns how many bytes the link network has delivered.
func (n *Network) Carried() int64 { return n.links.carried.Load() }

// Close ends the namespaces. The nodes must have exited.
func (n *Network) Close() {
	for i, host := range n.hosts {
		if host != nil {
			n.links.detach(i)
			host.Kill()
		}
	}
	if n.router != nil {
		n.router.Kill()
	}
	n.links.close()
}
