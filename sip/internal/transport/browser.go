package transport

import (
	"errors"
	"net"
	"net/netip"
)

// ConnectBrowser returns the client's end of a connection within this process, which counts as coming from the browser's
// address. So limits, nonces and lock-outs apply to each browser as to any radio. It counts as TLS, since no byte leaves the process.
func (t *Transport) ConnectBrowser(browser netip.AddrPort) (net.Conn, error) {
	if !t.allowHandshake(browser) {
		return nil, errors.New("this address has sent too much: wait a second")
	}
	ours, theirs := net.Pipe()
	conn := &Conn{writer: &queuedWriter{Conn: ours}, remote: browser, secure: true, browser: true}
	if !t.add(conn, false) {
		conn.Abort()
		return nil, errors.New("this node has too many SIP connections")
	}
	t.readers.Go(func() { t.Serve(t.ctx, conn, ours) })
	return theirs, nil
}
