// Package dscp marks a socket's packets for the network's queues (RFC 2474).
package dscp

import (
	"errors"
	"net/netip"
	"os"
	"syscall"
)

// Max is the highest code point.
const Max = 63

// Mark sets the code point of a socket that is bound to an address of local's family.
func Mark(fd int, local netip.Addr, point uint8) error {
	level, option := syscall.IPPROTO_IP, syscall.IP_TOS
	if local.Is6() {
		level, option = syscall.IPPROTO_IPV6, syscall.IPV6_TCLASS
	}
	return os.NewSyscallError("setsockopt", syscall.SetsockoptInt(fd, level, option, int(point)<<2))
}

// Control is Mark for a net.Dialer or net.ListenConfig. Accepted connections inherit their listener's mark.
func Control(local netip.Addr, point uint8) func(_, _ string, raw syscall.RawConn) error {
	return func(_, _ string, raw syscall.RawConn) (refused error) {
		err := raw.Control(func(fd uintptr) { refused = Mark(int(fd), local, point) })
		return errors.Join(err, refused)
	}
}
