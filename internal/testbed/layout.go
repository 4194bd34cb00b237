package testbed

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"net/netip"
)

// Layout is how the nodes share the machine.
type Layout int

const (
	// OwnAddresses gives each node the default ports on an address of its own, in a
	// 127.x.y.0/24 that no other cluster has. macOS lacks such addresses.
	OwnAddresses Layout = iota
	// OneAddress puts every node on 127.0.0.1, with ports of its own.
	OneAddress
)

// Host is a network namespace for one node.
type Host struct {
	Address netip.Addr
	Link    netip.Addr // Another address for the link, if it is valid.
	Enter   []string   // A command that becomes the program after it, in that namespace.
	// Dial, if it is not nil, is how the node's API is reached.
	Dial func(ctx context.Context, network, address string) (net.Conn, error)
}

func defaultPorts(host netip.Addr) Addresses {
	at := func(port uint16) netip.AddrPort { return netip.AddrPortFrom(host, port) }
	return Addresses{SIP: at(5060), TLS: at(5061), Link: at(7400), HTTP: at(8080), Media: at(20000)}
}

// Addresses is where a node listens.
type Addresses struct {
	SIP, TLS, Link, HTTP netip.AddrPort
	FloatingSIP          netip.Addr     // Valid only with Config.FloatingSIP.
	Media                netip.AddrPort // The lowest of its media ports.
}

// forClients returns a SIP address as radios should know it, which is the floating one if there is one.
func (a Addresses) forClients(own netip.AddrPort) netip.AddrPort {
	return netip.AddrPortFrom(cmp.Or(a.FloatingSIP, own.Addr()), own.Port())
}

const (
	portsPerLane = 4
	// Ports are shared out in cells, below those that the kernel gives to clients.
	cellSize, firstCell, cellLimit = 1024, 10240, 32768
	// A node's first cell begins with its claim, its SIP, link, HTTP and TLS ports, and then its media.
	mediaOffset = 6
	// claimPort is held on the last host of a subnet.
	claimPort                = 7399
	firstClient, clientCount = 100, 100
)

var localhost = netip.AddrFrom4([4]byte{127, 0, 0, 1})

// addressPlan is the addresses of a cluster. A killed node frees its ports, so a listener of our
// own claims each subnet or cell against other testbeds, in this process or another.
type addressPlan struct {
	source netip.Addr // For an attached cluster, where clients are.
	nodes  []Addresses
	subnet netip.Addr
	claims []net.Listener
}

func reserve(cfg Config) (*addressPlan, error) {
	s := &addressPlan{}
	for _, host := range cfg.Hosts {
		addresses := defaultPorts(host.Address)
		addresses.Link = netip.AddrPortFrom(cmp.Or(host.Link, host.Address), addresses.Link.Port())
		if cfg.FloatingSIP {
			addresses.FloatingSIP = cfg.Network.Spare(len(s.nodes))
		}
		s.nodes = append(s.nodes, addresses)
	}
	if cfg.Network != nil {
		s.source = cfg.Network.Public()
	}
	if len(cfg.Hosts) > 0 {
		return s, nil
	}
	if cfg.Layout == OneAddress {
		return s, s.reserveCells(cfg.Nodes+cfg.Spare, mediaOffset+cfg.Shards*cfg.MediaLanes*portsPerLane)
	}
	return s, s.reserveSubnet(cfg.Nodes + cfg.Spare)
}

func (s *addressPlan) reserveSubnet(nodes int) (err error) {
	if nodes >= firstClient {
		return fmt.Errorf("a subnet has room for %d nodes", firstClient-1)
	}
	for range 20 {
		s.subnet = netip.AddrFrom4([4]byte{127, byte(16 + rand.N(224)), byte(rand.N(256)), 0})
		err = s.claim(s.host(254), claimPort)
		if err != nil {
			continue
		}
		for i := range nodes {
			s.nodes = append(s.nodes, defaultPorts(s.host(i+1)))
		}
		return nil
	}
	return fmt.Errorf("no loopback subnet is free: %w", err)
}

func (s *addressPlan) reserveCells(nodes, ports int) error {
	run := 0 // Ports in the cells claimed in a row.
	for cell := firstCell; cell < cellLimit && len(s.nodes) < nodes; cell += cellSize {
		if s.claim(localhost, cell) != nil || !portsFree(cell) {
			run = 0
			continue
		}
		run += cellSize
		if run >= ports {
			first := cell + cellSize - run
			at := func(offset int) netip.AddrPort { return netip.AddrPortFrom(localhost, uint16(first+offset)) }
			s.nodes, run = append(s.nodes, Addresses{SIP: at(1), Link: at(2), HTTP: at(3), TLS: at(4), Media: at(mediaOffset)}), 0
		}
	}
	if len(s.nodes) < nodes {
		return errors.New("too few ports are free on 127.0.0.1: ask for fewer media lanes")
	}
	return nil
}

// portsFree tries the ports that a node must have. Media ports are not tried, because a node skips a lane that is taken.
func portsFree(cell int) bool {
	for offset := 1; offset < mediaOffset; offset++ {
		address := netip.AddrPortFrom(localhost, uint16(cell+offset)).String()
		stream, err := net.Listen("tcp", address)
		if err != nil {
			return false
		}
		stream.Close()
		packets, err := net.ListenPacket("udp", address)
		if err != nil {
			return false
		}
		packets.Close()
	}
	return true
}

func (s *addressPlan) claim(host netip.Addr, port int) error {
	l, err := net.Listen("tcp", netip.AddrPortFrom(host, uint16(port)).String())
	if err == nil {
		s.claims = append(s.claims, l)
	}
	return err
}

func (s *addressPlan) release() {
	for _, l := range s.claims {
		l.Close()
	}
}

func (s *addressPlan) host(i int) netip.Addr {
	address := s.subnet.As4()
	address[3] = byte(i)
	return netip.AddrFrom4(address)
}

func (s *addressPlan) client(i int) netip.Addr {
	if !s.subnet.IsValid() {
		return cmp.Or(s.source, localhost)
	}
	return s.host(firstClient + i%clientCount)
}
