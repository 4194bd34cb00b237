package e2e

import (
	"encoding/binary"

	"holdfast/internal/radio"
)

// pcap returns a capture file of raw IPv4 frames, one for each datagram. Checksums are left at 0.
func pcap(datagrams []radio.Datagram) []byte {
	const magic, snapLength, linkTypeRaw = 0xa1b2c3d4, 1 << 18, 101
	const ipHeader, udpHeader, ttl, protocolUDP = 20, 8, 64, 17
	u16, u32 := binary.BigEndian.AppendUint16, binary.BigEndian.AppendUint32

	file := u16(u16(u32(nil, magic), 2), 4)
	file = u32(u32(u32(u32(file, 0), 0), snapLength), linkTypeRaw)
	for _, d := range datagrams {
		size := ipHeader + udpHeader + len(d.Data)
		file = u32(u32(file, uint32(d.At.Unix())), uint32(d.At.Nanosecond()/1000))
		file = u32(u32(file, uint32(size)), uint32(size))

		file = u32(u16(append(file, 0x45, 0), uint16(size)), 0)
		file = append(file, ttl, protocolUDP, 0, 0)
		file = append(append(file, d.From.Addr().AsSlice()...), d.To.Addr().AsSlice()...)

		file = u16(u16(file, d.From.Port()), d.To.Port())
		file = u16(u16(file, uint16(size-ipHeader)), 0)
		file = append(file, d.Data...)
	}
	return file
}
