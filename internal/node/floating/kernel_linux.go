package floating

import (
	"encoding/binary"
	"errors"
	"net"
	"net/netip"
	"os"
	"slices"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// leased has no subnet and no preferred lifetime, so that the kernel sends nothing else from it.
func leased(on *net.Interface, address netip.Addr) (netlink.Link, *netlink.Addr) {
	return &netlink.Device{LinkAttrs: netlink.LinkAttrs{Index: on.Index, Name: on.Name}}, &netlink.Addr{
		IPNet: netlink.NewIPNet(address.AsSlice()), ValidLft: lease, Flags: unix.IFA_F_NODAD | unix.IFA_F_NOPREFIXROUTE,
	}
}

func add(on *net.Interface, address netip.Addr) error {
	return netlink.AddrReplace(leased(on, address))
}

func remove(on *net.Interface, address netip.Addr) error {
	if err := netlink.AddrDel(leased(on, address)); !errors.Is(err, unix.EADDRNOTAVAIL) {
		return err
	}
	return nil
}

// withPresentMAC asks for the one interface, where the net package would list all.
func withPresentMAC(on *net.Interface) (*net.Interface, error) {
	link, err := netlink.LinkByIndex(on.Index)
	if err != nil {
		return nil, err
	}
	present := *on
	present.HardwareAddr = link.Attrs().HardwareAddr
	return &present, nil
}

// mayAnnounce fails without CAP_NET_RAW.
func mayAnnounce() error {
	fd, err := unix.Socket(unix.AF_INET, unix.SOCK_RAW|unix.SOCK_CLOEXEC, unix.IPPROTO_RAW)
	if err != nil {
		return os.NewSyscallError("socket", err)
	}
	return unix.Close(fd)
}

// announce tells the neighbours that the address is here.
func announce(on *net.Interface, address netip.Addr) error {
	switch {
	case len(on.HardwareAddr) != 6: // Without Ethernet there are no neighbours to tell.
		return nil
	case address.Is4():
		// An ARP request for the address, from the address (RFC 5227 2.3).
		request := slices.Concat([]byte{0, 1, 8, 0, 6, 4, 0, 1}, on.HardwareAddr, address.AsSlice(), make([]byte, 6), address.AsSlice())
		return send(unix.AF_PACKET, unix.SOCK_DGRAM, 0, request, &unix.SockaddrLinklayer{
			Protocol: binary.NativeEndian.Uint16([]byte{8, 6}), Ifindex: on.Index, Halen: 6, Addr: [8]byte{255, 255, 255, 255, 255, 255},
		}, func(int) error { return nil })
	}
	// A neighbour advertisement to all nodes, with the override flag (RFC 4861 7.2.6). The kernel fills in the checksum.
	advertisement := slices.Concat([]byte{136, 0, 0, 0, 0x20, 0, 0, 0}, address.AsSlice(), []byte{2, 1}, on.HardwareAddr)
	allNodes := &unix.SockaddrInet6{Addr: netip.IPv6LinkLocalAllNodes().As16(), ZoneId: uint32(on.Index)}
	return send(unix.AF_INET6, unix.SOCK_RAW, unix.IPPROTO_ICMPV6, advertisement, allNodes, func(fd int) error {
		return errors.Join(unix.SetsockoptInt(fd, unix.IPPROTO_IPV6, unix.IPV6_MULTICAST_HOPS, 255),
			unix.SetsockoptInt(fd, unix.IPPROTO_IPV6, unix.IPV6_MULTICAST_LOOP, 0))
	})
}

func send(family, kind, protocol int, packet []byte, to unix.Sockaddr, configure func(fd int) error) error {
	fd, err := unix.Socket(family, kind|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, protocol)
	if err != nil {
		return os.NewSyscallError("socket", err)
	}
	err = errors.Join(configure(fd), os.NewSyscallError("sendto", unix.Sendto(fd, packet, 0, to)))
	go unix.Close(fd) // Closing a packet socket takes the kernel tens of milliseconds.
	return err
}
