//go:build !linux

package transport

import (
	"context"
	"net"
	"net/netip"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"holdfast/internal/platform/dscp"
	"holdfast/sip/internal/limit"
	"holdfast/sip/internal/wire"
)

// datagramSocket is on the Go runtime's poller.
type datagramSocket struct{ conn *net.UDPConn }

func bindDatagramSocket(address netip.AddrPort, mark uint8) (*datagramSocket, error) {
	config := net.ListenConfig{Control: func(network, local string, raw syscall.RawConn) error {
		// If the option cannot be set, then the next socket's bind reports that.
		reusePort := func(fd uintptr) { _ = unix.SetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_REUSEPORT, 1) }
		if err := raw.Control(reusePort); err != nil {
			return err
		}
		return dscp.Control(address.Addr(), mark)(network, local, raw)
	}}
	packets, err := config.ListenPacket(context.Background(), "udp", address.String())
	if err != nil {
		return nil, err
	}
	conn := packets.(*net.UDPConn)
	_, _ = conn.SetReadBuffer(udpBuffer), conn.SetWriteBuffer(udpBuffer)
	return &datagramSocket{conn}, nil
}

// serve passes each datagram to receive, until ctx has ended and stop is called.
// How long a datagram has waited is unknown here, so only the wait for commits shows an overload.
func (s *datagramSocket) serve(ctx context.Context, _ *limit.SocketLag, receive func([]byte, netip.AddrPort)) error {
	buffer := make([]byte, wire.MaxMessage)
	for ctx.Err() == nil {
		n, from, err := s.conn.ReadFromUDPAddrPort(buffer)
		if err == nil {
			receive(buffer[:n], from)
		}
	}
	return nil
}

func (s *datagramSocket) stop() error  { return s.conn.SetReadDeadline(time.Now()) }
func (s *datagramSocket) close() error { return s.conn.Close() }

func (s *datagramSocket) write(data []byte, to netip.AddrPort) error {
	_, err := s.conn.WriteToUDPAddrPort(data, to)
	return err
}
