package testbed

import (
	"encoding/json"
	"errors"
	"fmt"
	"net/netip"
	"os/exec"
	"slices"
)

// Cable joins this process's network namespace to one server's, by a veth pair and nothing else. It is for measuring what
// a packet costs. The process must be [Isolated], and can have one Cable at a time.
//
// Packets of one size are counted and dropped as they arrive here, so that hearing them costs next to nothing.
// A second pair leads to a sink that does the same, so the cost of sending them can be measured alone.
type Cable struct {
	Host   Host
	server *namespace
}

const (
	cableServer, cableGateway = "10.5.0.1", "10.5.0.254"
	// dropRules takes the name of a device, and the UDP length of the packets to drop.
	dropRules = `nft 'table netdev cable { chain in { type filter hook ingress device %s priority 0; udp length %d counter drop; }; }'`
	udpHeader = 8
)

// NewCable gives this namespace every address of clients. Datagrams of the given size are the ones to drop.
func NewCable(clients netip.Prefix, size int) (*Cable, error) {
	if !Isolated() {
		return nil, errors.New("a cable needs a network namespace of its own")
	}
	server, err := newNamespace()
	if err != nil {
		return nil, err
	}
	c := &Cable{Host{Address: netip.MustParseAddr(cableServer), Enter: server.enter(), Dial: server.dial}, server}
	err = errors.Join(
		shell(nil,
			fmt.Sprintf("ip link add cable type veth peer name eth0 netns %d", server.PID()),
			fmt.Sprintf("ip link add drain arp off type veth peer name sink netns %d", server.PID()),
			"ip link set cable up", "ip link set drain up", "ip address add "+cableGateway+"/24 dev cable",
			fmt.Sprintf("ip route replace local %s dev lo", clients), fmt.Sprintf(dropRules, "cable", udpHeader+size)),
		shell(server.enter(),
			"ip link set lo up", "ip link set eth0 up", "ip link set sink up", "ip address add "+cableServer+"/24 dev eth0",
			"ip route add default via "+cableGateway, fmt.Sprintf(dropRules, "sink", udpHeader+size)))
	if err != nil {
		c.Close()
		return nil, err
	}
	return c, nil
}

// Arrived returns how many packets have been dropped on their arrival from the server.
func (c *Cable) Arrived() (int, error) {
	out, err := exec.Command("nft", "--json", "list", "chain", "netdev", "cable", "in").Output()
	if err != nil {
		return 0, fmt.Errorf("reading the cable's counter: %w", err)
	}
	var listing struct {
		Nftables []struct {
			Rule struct {
				Expr []struct{ Counter *struct{ Packets int } }
			}
		}
	}
	err = json.Unmarshal(out, &listing)
	for _, item := range slices.Backward(listing.Nftables) {
		for _, expression := range item.Rule.Expr {
			if expression.Counter != nil {
				return expression.Counter.Packets, err
			}
		}
	}
	return 0, errors.Join(errors.New("the cable has no counter"), err)
}

// Divert sends all that is for the server to the sink, while work runs.
func (c *Cable) Divert(work func() error) error {
	if err := shell(nil, "ip route add "+cableServer+" dev drain"); err != nil {
		return err
	}
	return errors.Join(work(), shell(nil, "ip route delete "+cableServer+" dev drain"))
}

// AsServer runs work in the server's namespace. Goroutines that it starts are outside again.
func (c *Cable) AsServer(work func() error) error { return c.server.run(work) }

// Close must follow the server's exit.
func (c *Cable) Close() {
	// The namespace would take the pairs with it, but only some time after its end.
	_ = shell(nil, "nft delete table netdev cable || true", "ip link delete cable || true", "ip link delete drain || true")
	c.server.Kill()
}
