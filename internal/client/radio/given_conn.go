package radio

import (
	"context"
	"errors"
	"net"
	"net/netip"
	"sync"
	"syscall"

	"github.com/emiago/sipgo/sip"
)

// A radio with Config.Conn has that one connection, and never another.

// givenPort is the port that such a radio names in Via and Contact. Nobody can connect to it, as in RFC 7118 5.2.
const givenPort = 9

var errNoDialling = errors.New("the radio's one connection has closed")

// refuseToDial keeps sipgo from replacing the connection with one that would come from this host.
func refuseToDial(_, _ string, _ syscall.RawConn) error { return errNoDialling }

// serveGivenConn hands the connection to sipgo, which takes none but from a listener.
func (r *Radio) serveGivenConn() error {
	r.local = netip.AddrPortFrom(r.cfg.Address, givenPort)
	context.AfterFunc(r.ctx, func() { r.cfg.Conn.Close() })
	conn := givenConn{r.cfg.Conn, r.local, r.cfg.Nodes[0], sync.OnceFunc(r.cfg.OnDisconnect)}
	if err := r.ua.TransportLayer().ServeTLS(&oneConnListener{conn: conn}); !errors.Is(err, net.ErrClosed) {
		return errors.Join(sip.ErrTransactionTransport, err)
	}
	return nil
}

// givenConn has the addresses by which sipgo finds it again.
type givenConn struct {
	net.Conn
	local, remote netip.AddrPort
	ended         func()
}

func (c givenConn) LocalAddr() net.Addr  { return net.TCPAddrFromAddrPort(c.local) }
func (c givenConn) RemoteAddr() net.Addr { return net.TCPAddrFromAddrPort(c.remote) }

func (c givenConn) Read(buf []byte) (int, error) {
	n, err := c.Conn.Read(buf)
	if err != nil {
		c.ended()
	}
	return n, err
}

type oneConnListener struct {
	conn     net.Conn
	accepted bool
}

func (l *oneConnListener) Accept() (net.Conn, error) {
	if l.accepted {
		return nil, net.ErrClosed
	}
	l.accepted = true
	return l.conn, nil
}

func (l *oneConnListener) Addr() net.Addr { return l.conn.LocalAddr() }
func (l *oneConnListener) Close() error   { return nil }
