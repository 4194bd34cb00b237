package transport

import (
	"encoding/binary"
	"net/netip"
)

const stunHeader, stunCookie = 20, 0x2112a442

// stunResponse answers a STUN Binding request, which is a client's keep-alive
// over UDP (RFC 5626 8, RFC 5389 15.2). Anything else gives nil.
func stunResponse(data []byte, from netip.AddrPort) []byte {
	const bindingRequest, bindingSuccess, xorMappedAddress = 0x0001, 0x0101, 0x0020
	be := binary.BigEndian
	if len(data) < stunHeader || be.Uint16(data) != bindingRequest || be.Uint32(data[4:]) != stunCookie {
		return nil
	}
	mask, host, family := data[4:stunHeader], from.Addr().AsSlice(), uint16(1)
	if from.Addr().Is6() {
		family = 2
	}
	answer := append(be.AppendUint16(be.AppendUint16(nil, bindingSuccess), uint16(8+len(host))), mask...)
	for _, field := range [...]uint16{xorMappedAddress, uint16(4 + len(host)), family, from.Port() ^ stunCookie>>16} {
		answer = be.AppendUint16(answer, field)
	}
	for i, b := range host {
		answer = append(answer, b^mask[i])
	}
	return answer
}
