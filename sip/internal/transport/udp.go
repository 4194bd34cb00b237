package transport

import (
	"bytes"
	"fmt"
	"net/netip"
	"runtime"
)

// udpBuffer holds the answers of a whole large group, which come all at once. The system may allow less, which costs only retransmissions.
const udpBuffer = 8 << 20

// listenUDP opens a socket for every two cores. The kernel keeps each source to one of them.
func (t *Transport) listenUDP(l *listeners, address netip.AddrPort) error {
	for range max(1, runtime.GOMAXPROCS(0)/2) {
		s, err := bindDatagramSocket(address, t.cfg.DSCP)
		if err != nil {
			return fmt.Errorf("SIP: listen udp %s: %w", address, err)
		}
		l.udp = append(l.udp, s)
	}
	return nil
}

func (t *Transport) serveUDP(l *listeners, s *datagramSocket) {
	err := s.serve(l.ctx, t.cfg.SocketLag, func(data []byte, from netip.AddrPort) {
		t.cfg.Guard.Run("reading a datagram", func() { t.receiveDatagram(l, s, data, from) })
	})
	if err != nil {
		t.cfg.Logger.Error("a SIP socket is no longer read", "error", err)
	}
}

func (t *Transport) receiveDatagram(l *listeners, s *datagramSocket, data []byte, from netip.AddrPort) {
	if l == t.own {
		t.datagrams.Add(1)
	}
	source := Conn{remote: netip.AddrPortFrom(from.Addr().Unmap(), from.Port()), floating: l.floating}
	isKeepAlive := len(bytes.Trim(data, "\r\n\x00 ")) == 0
	if isKeepAlive || !t.allow(&source, data) {
		return
	}
	switch answer := stunResponse(data, source.remote); {
	case answer == nil:
		t.handler.Receive(data, t.flowOf(&source))
	case !t.IsSteppedBack():
		_ = s.write(answer, from) // The client asks again.
	}
}
