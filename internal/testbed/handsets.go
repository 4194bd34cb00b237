package testbed

import (
	"net"
	"net/http"
	"net/netip"
	"strconv"
)

// handsetPort is the same on every node, so it needs a layout in which each has an address of its own.
const handsetPort = 8443

// ServeHandsets gives each node the port for standard handsets.
func ServeHandsets(cfg *Config) {
	if cfg.Authority == nil {
		cfg.Authority = NewAuthority()
	}
	cfg.Flags = append(cfg.Flags, "--client-http-port", strconv.Itoa(handsetPort))
}

// HandsetURL returns the address of the node's port for handsets.
func (n *Node) HandsetURL() string {
	return "https://" + netip.AddrPortFrom(n.SIP.Addr(), handsetPort).String()
}

// HandsetTransport returns a new way to those ports, from an address.
func (c *Cluster) HandsetTransport(from netip.Addr) *http.Transport {
	dialer := &net.Dialer{LocalAddr: net.TCPAddrFromAddrPort(netip.AddrPortFrom(from, 0))}
	return &http.Transport{DialContext: dialer.DialContext, TLSClientConfig: c.cfg.Authority.Client(c.cfg.System.Domain)}
}
