//go:build !linux

package link

import "net"

// arrivals is known only on Linux. Elsewhere, only what can be read is a sign of life.
func arrivals(net.Conn) uint64 { return 0 }

func deliveryRate(net.Conn) uint64 { return 0 }

func withRawCalls(conn net.Conn) net.Conn { return conn }
