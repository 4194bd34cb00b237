package udp

import (
	"encoding/binary"
	"net/netip"

	"golang.org/x/sys/unix"
)

// sockaddr is the kernel's struct sockaddr_in or sockaddr_in6. Both begin with family and port.
type sockaddr [unix.SizeofSockaddrInet6]byte

const (
	portOffset = 2
	ipv4Offset = 4
	ipv6Offset = 8
)

func (a *sockaddr) get() netip.AddrPort {
	port := binary.BigEndian.Uint16(a[portOffset:])
	if binary.NativeEndian.Uint16(a[:]) == unix.AF_INET {
		return netip.AddrPortFrom(netip.AddrFrom4([4]byte(a[ipv4Offset:])), port)
	}
	return netip.AddrPortFrom(netip.AddrFrom16([16]byte(a[ipv6Offset:])), port)
}

func (a *sockaddr) set(address netip.AddrPort) {
	*a = sockaddr{}
	binary.BigEndian.PutUint16(a[portOffset:], address.Port())
	if host := address.Addr(); host.Is4() {
		binary.NativeEndian.PutUint16(a[:], unix.AF_INET)
		*(*[4]byte)(a[ipv4Offset:]) = host.As4()
	} else {
		binary.NativeEndian.PutUint16(a[:], unix.AF_INET6)
		*(*[16]byte)(a[ipv6Offset:]) = host.As16()
	}
}
