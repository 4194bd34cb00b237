package udp

import (
	"errors"
	"net"
	"net/netip"
	"os"
	"strconv"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"holdfast/internal/platform/dscp"
)

// Options says how a socket is bound.
type Options struct {
	DSCP uint8
	// Buffer is the bytes to ask for in each direction. The kernel commits them only as needed, and may allow fewer.
	Buffer int
	// FreeBind allows an address that the host does not have yet.
	FreeBind bool
	// ReusePort lets several sockets share the address. The kernel keeps each source to one of them.
	ReusePort bool
}

// Socket is a bound UDP socket that never blocks. Its system calls are therefore raw ones, which do not involve the scheduler.
// It may be used concurrently, but not during or after Close, since its descriptor may then be another file's.
type Socket struct{ fd int }

// Bind opens a socket for the address's family only.
func Bind(address netip.AddrPort, options Options) (*Socket, error) {
	family, local, err := localAddress(address)
	if err != nil {
		return nil, err
	}
	fd, err := unix.Socket(family, unix.SOCK_DGRAM|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return nil, os.NewSyscallError("socket", err)
	}
	s := &Socket{fd}
	err = s.configure(address.Addr(), options)
	if err == nil {
		err = unix.Bind(fd, local)
	}
	if err != nil {
		return nil, errors.Join(err, s.Close())
	}
	return s, nil
}

func localAddress(address netip.AddrPort) (family int, _ unix.Sockaddr, _ error) {
	host, port := address.Addr(), int(address.Port())
	if host.Is4() {
		return unix.AF_INET, &unix.SockaddrInet4{Addr: host.As4(), Port: port}, nil
	}
	zone, err := zoneIndex(host.Zone())
	return unix.AF_INET6, &unix.SockaddrInet6{Addr: host.As16(), Port: port, ZoneId: uint32(zone)}, err
}

// zoneIndex reads the zone of an IPv6 address, which is an interface's name or number (RFC 4007 11.2).
func zoneIndex(zone string) (int, error) {
	if zone == "" {
		return 0, nil
	}
	if index, err := strconv.Atoi(zone); err == nil {
		return index, nil
	}
	device, err := net.InterfaceByName(zone)
	if err != nil {
		return 0, err
	}
	return device.Index, nil
}

func (s *Socket) configure(host netip.Addr, options Options) error {
	s.growBuffer(unix.SO_RCVBUFFORCE, unix.SO_RCVBUF, options.Buffer)
	s.growBuffer(unix.SO_SNDBUFFORCE, unix.SO_SNDBUF, options.Buffer)
	return errors.Join(
		s.enableIf(host.Is6(), unix.IPPROTO_IPV6, unix.IPV6_V6ONLY),
		s.enableIf(options.FreeBind, unix.IPPROTO_IP, unix.IP_FREEBIND),
		s.enableIf(options.ReusePort, unix.SOL_SOCKET, unix.SO_REUSEPORT),
		dscp.Mark(s.fd, host, options.DSCP),
	)
}

func (s *Socket) enableIf(wanted bool, level, option int) error {
	if !wanted {
		return nil
	}
	return os.NewSyscallError("setsockopt", unix.SetsockoptInt(s.fd, level, option, 1))
}

// growBuffer goes past net.core.rmem_max or wmem_max if the process may, and else up to it.
func (s *Socket) growBuffer(forced, capped, size int) {
	if unix.SetsockoptInt(s.fd, unix.SOL_SOCKET, forced, size) != nil {
		_ = unix.SetsockoptInt(s.fd, unix.SOL_SOCKET, capped, size)
	}
}

// Descriptor returns the socket's file descriptor.
func (s *Socket) Descriptor() int { return s.fd }

// Close closes the socket. No running Poller may be watching it.
func (s *Socket) Close() error { return unix.Close(s.fd) }

// WriteTo sends one datagram.
func (s *Socket) WriteTo(data []byte, to netip.AddrPort) error {
	if !to.IsValid() {
		return unix.EDESTADDRREQ
	}
	var destination sockaddr
	destination.set(to)
	_, _, errno := unix.RawSyscall6(unix.SYS_SENDTO, uintptr(s.fd), uintptr(unsafe.Pointer(unsafe.SliceData(data))), uintptr(len(data)), 0,
		uintptr(unsafe.Pointer(&destination)), uintptr(len(destination)))
	if errno != 0 {
		return errno
	}
	return nil
}

// Drops returns how many datagrams the kernel has dropped since the socket was bound. The count wraps around.
func (s *Socket) Drops() (count uint32, known bool) {
	var info [unix.SK_MEMINFO_VARS]uint32
	size := uint32(unsafe.Sizeof(info))
	_, _, errno := unix.RawSyscall6(unix.SYS_GETSOCKOPT, uintptr(s.fd), unix.SOL_SOCKET, unix.SO_MEMINFO,
		uintptr(unsafe.Pointer(&info)), uintptr(unsafe.Pointer(&size)), 0)
	return info[unix.SK_MEMINFO_DROPS], errno == 0
}

// LastArrival returns when the kernel received the datagram that was read last. The kernel notes that only after the first call.
func (s *Socket) LastArrival() (at time.Time, known bool) {
	var stamp unix.Timeval
	_, _, errno := unix.RawSyscall(unix.SYS_IOCTL, uintptr(s.fd), unix.SIOCGSTAMP, uintptr(unsafe.Pointer(&stamp)))
	return time.Unix(stamp.Unix()), errno == 0
}
