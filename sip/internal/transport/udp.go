package transport

import (
	"bytes"
	"context"
	"fmt"
	"net"
	"net/netip"
	"runtime"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"holdfast/internal/platform/dscp"
	"holdfast/sip/internal/wire"
)

const (
	// udpBuffer holds the answers of a whole large group, which come all at once.
	udpBuffer = 8 << 20
	// lagEvery is how many datagrams pass between two looks at how long they wait.
	lagEvery = 8
	// yieldEvery is how many datagrams are read before other goroutines get a turn, since the socket may never be empty.
	yieldEvery = 64

	// To wake the reader costs more CPU than to handle a message. So a socket that has had busyCount datagrams within
	// busySpan is read only every gatherTime. The messages of one such round then also share their writes to other nodes.
	busyCount  = 8
	busySpan   = 16 * time.Millisecond
	gatherTime = 2 * time.Millisecond
)

// listenUDP opens a socket for every two cores. The kernel keeps each source to one of them.
func (t *Transport) listenUDP(l *listeners, address netip.AddrPort) error {
	cfg := &t.cfg
	mark := dscp.Control(cfg.Address.Addr(), cfg.DSCP)
	config := net.ListenConfig{Control: func(network, local string, raw syscall.RawConn) error {
		// If the option cannot be set, then the next socket's bind reports that.
		reusePort := func(fd uintptr) { _ = unix.SetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_REUSEPORT, 1) }
		if err := raw.Control(reusePort); err != nil {
			return err
		}
		return mark(network, local, raw)
	}}
	for range max(1, runtime.GOMAXPROCS(0)/2) {
		packets, err := config.ListenPacket(context.Background(), "udp", address.String())
		if err != nil {
			return fmt.Errorf("SIP: %w", err)
		}
		conn := packets.(*net.UDPConn)
		// The system may allow less, which costs only retransmissions.
		_, _ = conn.SetReadBuffer(udpBuffer), conn.SetWriteBuffer(udpBuffer)
		s, err := newDatagramSocket(conn)
		if err != nil {
			return fmt.Errorf("SIP: %w", err)
		}
		l.udp = append(l.udp, s)
	}
	return nil
}

func (t *Transport) serveUDP(l *listeners, s *datagramSocket) {
	buffer := make([]byte, wire.MaxMessage)
	var began, busyUntil time.Time
	for count, recent := 0, 0; l.ctx.Err() == nil; {
		n, from, found := s.read(buffer)
		switch now := time.Now(); {
		case found:
			count++
			if count%lagEvery == 0 {
				t.cfg.SocketLag.Observe(s.lag(now), now)
			}
			recent++
			if now.Sub(began) > busySpan {
				began, recent = now, 1
			} else if recent >= busyCount {
				busyUntil = now.Add(2 * busySpan)
			}
			t.cfg.Guard.Run("reading a datagram", func() { t.receiveDatagram(l, s, buffer[:n], from) })
			if count%yieldEvery == 0 {
				runtime.Gosched()
			}
		case now.Before(busyUntil):
			time.Sleep(gatherTime)
		default:
			s.wait()
		}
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
	if answer := stunResponse(data, source.remote); answer != nil {
		_ = s.write(answer, from) // The client asks again.
	} else {
		t.handler.Receive(data, t.flowOf(&source))
	}
}
