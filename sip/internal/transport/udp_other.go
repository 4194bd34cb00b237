//go:build !linux

package transport

import (
	"net"
	"net/netip"
	"time"
)

// datagramSocket does its waiting in read.
type datagramSocket struct{ conn *net.UDPConn }

func newDatagramSocket(conn *net.UDPConn) (*datagramSocket, error) { return &datagramSocket{conn}, nil }

func (s *datagramSocket) close() error { return s.conn.Close() }
func (s *datagramSocket) wait()        {}

func (s *datagramSocket) read(buffer []byte) (n int, from netip.AddrPort, found bool) {
	n, from, err := s.conn.ReadFromUDPAddrPort(buffer)
	return n, from, err == nil
}

func (s *datagramSocket) write(data []byte, to netip.AddrPort) error {
	_, err := s.conn.WriteToUDPAddrPort(data, to)
	return err
}

// lag is unknown here, so only the wait for commits shows an overload.
func (s *datagramSocket) lag(time.Time) time.Duration { return 0 }
