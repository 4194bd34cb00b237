package sip

import (
	"net"
	"net/netip"
)

// ConnectBrowser returns a connection for a client that runs in this process on behalf of a browser.
// The edge trusts it no more than a radio at the browser's address.
func (e *Edge) ConnectBrowser(browser netip.AddrPort) (net.Conn, error) {
	return e.sockets.ConnectBrowser(browser)
}
