package sip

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
	// yieldEvery lets the shards keep up with a socket that is never empty.
	yieldEvery = 64

	// A wake-up costs more than a message. So a socket that has had busyCount datagrams
	// within busySpan is read only every gatherTime, and what it yields shares writes to the other nodes.
	busyCount  = 8
	busySpan   = 16 * time.Millisecond
	gatherTime = 2 * time.Millisecond
)

// listenUDP opens a socket for every two cores. The kernel keeps each source to one of them.
func (t *transport) listenUDP() error {
	cfg := &t.edge.cfg
	mark := dscp.Control(cfg.Address.Addr(), cfg.DSCP)
	config := net.ListenConfig{Control: func(network, address string, raw syscall.RawConn) error {
		if err := raw.Control(func(fd uintptr) { _ = unix.SetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_REUSEPORT, 1) }); err != nil { // Else the next bind fails.
			return err
		}
		return mark(network, address, raw)
	}}
	for range max(1, runtime.GOMAXPROCS(0)/2) {
		packets, err := config.ListenPacket(context.Background(), "udp", cfg.Address.String())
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
		t.udp = append(t.udp, s)
	}
	return nil
}

func (t *transport) serveUDP(s *datagramSocket) {
	buffer := make([]byte, wire.MaxMessage)
	var began, busyUntil time.Time
	for count, recent := 0, 0; t.edge.ctx.Err() == nil; {
		n, from, found := s.read(buffer)
		switch now := time.Now(); {
		case found:
			count++
			if count%lagEvery == 0 {
				t.edge.load.observe(s.lag(now), now)
			}
			recent++
			if now.Sub(began) > busySpan {
				began, recent = now, 1
			} else if recent >= busyCount {
				busyUntil = now.Add(2 * busySpan)
			}
			t.edge.guard.Run("reading a datagram", func() { t.receiveDatagram(s, buffer[:n], from) })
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

func (t *transport) receiveDatagram(s *datagramSocket, data []byte, from netip.AddrPort) {
	source := connection{remote: netip.AddrPortFrom(from.Addr().Unmap(), from.Port())}
	if len(bytes.Trim(data, "\r\n\x00 ")) == 0 || !t.affords(&source, data) { // The first is a keep-alive.
		return
	}
	if answer := stunAnswer(data, source.remote); answer != nil {
		_ = s.write(answer, from) // The client asks again.
	} else {
		t.edge.receive(data, t.flowOf(&source))
	}
}
