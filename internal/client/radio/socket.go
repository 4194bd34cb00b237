package radio

import (
	"context"
	"log/slog"
	"math"
	"net"
	"net/netip"
	"sync"
	"time"

	"github.com/emiago/sipgo"
	"github.com/emiago/sipgo/sip"
)

// Channel is what a socket carries.
type Channel int

// The channels. Each call has its own sockets for the last three.
const (
	SIP Channel = iota
	RTP
	RTCP
	FloorControl
)

// Datagram is one UDP packet. Data is valid only during the call that is given it.
type Datagram struct {
	At       time.Time // When it was about to be sent, or when the kernel received it.
	Channel  Channel
	Received bool
	From, To netip.AddrPort
	Data     []byte
}

// socket is a UDP socket that applies Config.Lose and Config.Tap.
type socket struct {
	*net.UDPConn
	cfg     *Config
	channel Channel
	local   netip.AddrPort
}

func openSocket(cfg *Config, channel Channel) (*socket, error) {
	conn, err := net.ListenUDP("udp", net.UDPAddrFromAddrPort(netip.AddrPortFrom(cfg.Address, 0)))
	if err != nil {
		return nil, err
	}
	if err := stampArrivals(conn); err != nil {
		conn.Close()
		return nil, err
	}
	return &socket{conn, cfg, channel, conn.LocalAddr().(*net.UDPAddr).AddrPort()}, nil
}

func (s *socket) read(buf []byte) (Datagram, error) {
	var control [stampSpace]byte
	for {
		n, stamped, _, from, err := s.ReadMsgUDPAddrPort(buf, control[:])
		d := Datagram{At: arrival(control[:stamped]), Channel: s.channel, Received: true, From: from, To: s.local, Data: buf[:max(n, 0)]}
		if err != nil || s.filter(d) {
			return d, err
		}
	}
}

func (s *socket) write(data []byte, to netip.AddrPort) error {
	if !s.filter(Datagram{At: time.Now(), Channel: s.channel, From: s.local, To: to, Data: data}) {
		return nil
	}
	_, err := s.WriteToUDPAddrPort(data, to)
	return err
}

func (s *socket) filter(d Datagram) bool {
	if s.cfg.Lose != nil && s.cfg.Lose(d) {
		return false
	}
	if s.cfg.Tap != nil {
		s.cfg.Tap(d)
	}
	return true
}

// sipSocket is a socket as sipgo wants it.
type sipSocket struct {
	*socket
	reading func()
}

func (s sipSocket) ReadFrom(buf []byte) (int, net.Addr, error) {
	s.reading()
	d, err := s.read(buf)
	return len(d.Data), net.UDPAddrFromAddrPort(d.From), err
}

func (s sipSocket) WriteTo(data []byte, addr net.Addr) (int, error) {
	to := addr.(*net.UDPAddr).AddrPort()
	return len(data), s.write(data, netip.AddrPortFrom(to.Addr().Unmap(), to.Port()))
}

// configureSipgo sets what sipgo keeps in package variables.
var configureSipgo = sync.OnceFunc(func() {
	sip.UDPMTUSize = math.MaxUint16 // An MCPTT INVITE is larger than its default allows.
	sip.SetDefaultLogger(slog.New(slog.DiscardHandler))
})

// listen starts the user agent, which lasts as long as the radio.
func (r *Radio) listen() (err error) {
	configureSipgo()
	tagFirst := func(transport *sip.TransportLayer) { transport.OnMessage(tagFirstRequest) }
	r.ua, err = sipgo.NewUA(
		sipgo.WithUserAgentTransportLayerOptions(tagFirst, r.dialFromOwnAddress()), sipgo.WithUserAgenTLSConfig(r.cfg.TLS),
		sipgo.WithUserAgentTransactionLayerOptions(sip.WithTransactionLayerUnhandledResponseHandler(r.deliver)),
	)
	if err != nil {
		return err
	}
	context.AfterFunc(r.ctx, func() { _ = r.ua.Close() })
	r.ua.TransactionLayer().OnRequest(r.serve)
	if r.cfg.Conn != nil {
		return r.serveGivenConn()
	}
	if r.cfg.TCP {
		return r.listenTCP()
	}
	return r.listenUDP()
}

// dialFromOwnAddress is for the connection that sipgo opens by itself, to answer a request whose own has closed.
// It would come from any address of the host, and the radio would then go on to register on it.
func (r *Radio) dialFromOwnAddress() sip.TransportLayerOption {
	dialer := func(net.Addr) net.Dialer {
		if r.cfg.Conn != nil {
			return net.Dialer{Control: refuseToDial}
		}
		return net.Dialer{Timeout: time.Minute, LocalAddr: net.TCPAddrFromAddrPort(netip.AddrPortFrom(r.cfg.Address, 0))}
	}
	return sip.WithTransportLayerTransports(sip.TransportsConfig{
		TCP: &sip.TransportTCP{DialerCreate: dialer},
		TLS: &sip.TransportTLS{TransportTCP: &sip.TransportTCP{DialerCreate: dialer}},
	})
}

func (r *Radio) listenUDP() error {
	s, err := openSocket(&r.cfg, SIP)
	if err != nil {
		return err
	}
	r.local = s.local
	context.AfterFunc(r.ctx, func() { s.Close() })
	// sipgo cannot send from a socket until it has begun to read it.
	reading := make(chan struct{})
	go func() { _ = r.ua.TransportLayer().ServeUDP(sipSocket{s, sync.OnceFunc(func() { close(reading) })}) }()
	<-reading
	return nil
}

func (r *Radio) listenTCP() error {
	l, err := net.ListenTCP("tcp", net.TCPAddrFromAddrPort(netip.AddrPortFrom(r.cfg.Address, 0)))
	if err != nil {
		return err
	}
	r.local = l.Addr().(*net.TCPAddr).AddrPort()
	context.AfterFunc(r.ctx, func() { l.Close() })
	go func() { _ = r.ua.TransportLayer().ServeTCP(l) }()
	return nil
}

func (r *Radio) transport() string {
	switch {
	case r.cfg.TLS != nil, r.cfg.Conn != nil:
		return "TLS"
	case r.cfg.TCP:
		return "TCP"
	}
	return "UDP"
}

// addressedTo returns a copy of req that goes from the radio's address to node.
func (r *Radio) addressedTo(req *sip.Request, node netip.AddrPort) *sip.Request {
	req = req.Clone()
	req.SetTransport(r.transport())
	req.SetDestination(node.String())
	req.Laddr = sip.Addr{IP: r.local.Addr().AsSlice()}
	if !r.cfg.TCP {
		req.Laddr.Port = int(r.local.Port())
	}
	return req
}
