package floating

import (
	"cmp"
	"encoding/binary"
	"net"
	"net/netip"
	"slices"
)

// A client does not notice that the node at the other end of its connection has lost power, until it next sends. To make it send,
// the address's new holder sends it an ACK with a wrong sequence number. The client answers that with an ACK that has the right
// ones (RFC 9293 3.10.7.4). Our kernel knows no such connection, and so answers with a reset that the client accepts.

// Connection is a client's TCP connection to a floating address.
type Connection struct {
	LocalPort uint16
	Remote    netip.AddrPort
}

// Tickle has the clients of dead connections reset. It needs CAP_NET_RAW, and the address.
func Tickle(address netip.Addr, connections []Connection) error {
	network := "ip4:tcp"
	if address.Is6() {
		network = "ip6:tcp"
	}
	raw, err := net.ListenIP(network, &net.IPAddr{IP: address.AsSlice()})
	if err != nil {
		return err
	}
	defer raw.Close()
	// A NAT that tracks TCP's windows drops numbers that are ahead of the real ones, but passes those behind, as retransmissions.
	// Sequence numbers wrap around, so one of any two opposite numbers is behind.
	opposites := [...]uint32{0, 1 << 31}
	var first error
	for _, c := range connections {
		for _, sequence := range opposites {
			for _, acknowledged := range opposites {
				segment := ack(netip.AddrPortFrom(address, c.LocalPort), c.Remote, sequence, acknowledged)
				_, err := raw.WriteToIP(segment, &net.IPAddr{IP: c.Remote.Addr().AsSlice()})
				first = cmp.Or(first, err)
			}
		}
	}
	return first
}

// ack returns a TCP segment with no data (RFC 9293 3.1).
func ack(from, to netip.AddrPort, sequence, acknowledged uint32) []byte {
	const (
		headerSize, protocolTCP = 20, 6
		flagACK, window         = 0x10, 1024
		checksumAt              = 16
	)
	be := binary.BigEndian
	segment := be.AppendUint16(be.AppendUint16(nil, from.Port()), to.Port())
	segment = be.AppendUint32(be.AppendUint32(segment, sequence), acknowledged)
	segment = be.AppendUint16(append(segment, headerSize/4<<4, flagACK), window)
	segment = append(segment, 0, 0, 0, 0) // The checksum, and the urgent pointer.
	// The pseudo-headers of IPv4 and IPv6 differ only in order and padding, which the sum does not see.
	pseudoHeader := slices.Concat(from.Addr().AsSlice(), to.Addr().AsSlice(), []byte{0, protocolTCP, 0, headerSize})
	be.PutUint16(segment[checksumAt:], checksum(append(pseudoHeader, segment...)))
	return segment
}

// checksum is that of RFC 1071, for an even number of bytes.
func checksum(data []byte) uint16 {
	var sum uint32
	for word := range slices.Chunk(data, 2) {
		sum += uint32(binary.BigEndian.Uint16(word))
	}
	for sum > 0xffff {
		sum = sum&0xffff + sum>>16
	}
	return ^uint16(sum)
}
