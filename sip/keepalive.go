package sip

import (
	"encoding/binary"
	"net/netip"
	"strings"
	"time"

	"holdfast/internal/model"
	"holdfast/sip/internal/wire"
)

const (
	// keepAliveInterval is below the 30 s after which many NATs forget a UDP mapping.
	keepAliveInterval = 25 * time.Second
	keepAliveSteps    = 100 // A round is spread over the interval.

	stunHeader, stunCookie = 20, 0x2112a442
)

// keepFlowsOpen sends an empty line to each client that registered here over UDP from behind a NAT.
func (e *Edge) keepFlowsOpen(interval time.Duration) {
	for {
		var hidden []*model.Flow
		e.guard.Run("listing the flows behind NAT", func() { hidden = e.flowsBehindNAT() })
		steps := max(1, min(keepAliveSteps, len(hidden)))
		for step := range steps {
			select {
			case <-e.ctx.Done():
				return
			case <-time.After(interval / time.Duration(steps)):
			}
			for _, flow := range hidden[step*len(hidden)/steps : (step+1)*len(hidden)/steps] {
				// If it fails, the next round makes up for it.
				e.guard.Run("sending a keep-alive", func() { _ = e.transport.send(flow, wire.BlankLine) })
			}
		}
	}
}

func (e *Edge) flowsBehindNAT() (hidden []*model.Flow) {
	for _, b := range e.cfg.Directory.BindingsAt(e.cfg.Name, time.Now().UnixMilli()) {
		if !b.Flow.Reliable() && !b.Flow.Core && !strings.Contains(b.Contact, b.Flow.Remote) {
			hidden = append(hidden, b.Flow)
		}
	}
	return hidden
}

// stunAnswer answers a STUN Binding request, which is a client's keep-alive over UDP (RFC 5626 8, RFC 5389 15.2). Anything else gives nil.
func stunAnswer(data []byte, from netip.AddrPort) []byte {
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
