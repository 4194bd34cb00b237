package trace

import (
	"encoding/binary"
	"net/netip"
	"time"
)

var u16, u32 = binary.BigEndian.AppendUint16, binary.BigEndian.AppendUint32

// PcapHeader returns the start of a capture file of raw IP frames.
func PcapHeader() []byte {
	const magic, snapLength, linkTypeRaw = 0xa1b2c3d4, 1 << 18, 101
	return u32(u32(u32(u32(u16(u16(u32(nil, magic), 2), 4), 0), 0), snapLength), linkTypeRaw)
}

// AppendPcap adds a UDP datagram, cut to the most that one holds. Checksums are left at 0.
func AppendPcap(file []byte, at time.Time, from, to netip.AddrPort, data []byte) []byte {
	const ipv4Header, udpHeader, hops, protocolUDP = 20, 8, 64, 17
	data = data[:min(len(data), 1<<16-1-ipv4Header-udpHeader)]
	length := uint16(udpHeader + len(data))
	var frame []byte
	if from.Addr().Is4() && to.Addr().Is4() {
		frame = append(u32(u16([]byte{0x45, 0}, ipv4Header+length), 0), hops, protocolUDP, 0, 0)
		frame = append(append(frame, from.Addr().AsSlice()...), to.Addr().AsSlice()...)
	} else {
		source, destination := from.Addr().As16(), to.Addr().As16()
		frame = append(u16(u32(nil, 6<<28), length), protocolUDP, hops)
		frame = append(append(frame, source[:]...), destination[:]...)
	}
	frame = append(u16(u16(u16(u16(frame, from.Port()), to.Port()), length), 0), data...)
	file = u32(u32(file, uint32(at.Unix())), uint32(at.Nanosecond()/1000))
	return append(u32(u32(file, uint32(len(frame))), uint32(len(frame))), frame...)
}
