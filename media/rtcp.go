package media

import (
	"net/netip"

	"github.com/pion/rtcp"
)

// Sizes and types of RFC 3550 6.4 and RFC 5761 4.
const (
	firstRTCPType      = 192
	lastRTCPType       = 223
	receiverReportSize = 8 // Up to the first report block.
	senderReportSize   = 28
	reportBlockSize    = 24
)

// isMuxedRTCP tells RTCP from RTP on the audio port. A leg without rtcp-mux may use
// a payload type that looks like RTCP when the marker bit is set.
func (l *leg) isMuxedRTCP(data []byte) bool {
	if len(data) < 2 || data[1] < firstRTCPType || data[1] > lastRTCPType {
		return false
	}
	payloadType := data[1] &^ markerBit
	return payloadType != l.PayloadType && payloadType != l.DTMF
}

// handleRTCP passes reports between the legs of a duplex call. In a floor-controlled
// call only the talker's go on: each listener's to each other would swamp a large group.
func (p *port) handleRTCP(sender *leg, from netip.AddrPort, data []byte) {
	l := p.block.loop
	if !validRTCP(data, sender.Secure) {
		l.counters[droppedMalformed]++
		return
	}
	p.markHeard(sender, from, data)
	l.counters[rtcpReceived]++
	if !sender.Secure {
		l.observeLoss(data)
	}
	if !sender.Duplex {
		if sender != sender.call.talker {
			return
		}
		data = forListeners(data, sender.Secure)
		if len(data) == 0 {
			return
		}
	}
	for _, listener := range sender.call.legs {
		switch {
		case listener == sender:
		case !sender.Duplex && (listener.Continuous || listener.OnHold): // They get no stream of this SSRC.
		case listener.muxed():
			l.send(listener, audioChannel, data)
		default:
			l.send(listener, rtcpChannel, data)
		}
	}
}

// rtcpPacket is one packet of a compound.
type rtcpPacket struct {
	rtcp.Header
	data   []byte
	blocks []byte // Its reception reports.
}

// cutRTCP splits off the first packet, if it is well formed. It spares the
// allocations of rtcp.Unmarshal, which decodes much that a relay has no use for.
func cutRTCP(compound []byte) (p rtcpPacket, rest []byte, ok bool) {
	if p.Unmarshal(compound) != nil || p.Type < firstRTCPType || p.Type > lastRTCPType {
		return p, nil, false
	}
	var start, end int
	switch p.Type {
	case rtcp.TypeSenderReport:
		start, end = senderReportSize, senderReportSize+int(p.Count)*reportBlockSize
	case rtcp.TypeReceiverReport:
		start, end = receiverReportSize, receiverReportSize+int(p.Count)*reportBlockSize
	}
	size := (int(p.Length) + 1) * 4
	if size > len(compound) || end > size {
		return p, nil, false
	}
	p.data, p.blocks = compound[:size], compound[start:end]
	return p, compound[size:], true
}

// validRTCP checks all that is readable: of SRTCP, the first header (RFC 3711 3.4).
func validRTCP(compound []byte, secure bool) bool {
	_, rest, ok := cutRTCP(compound)
	for ok && !secure && len(rest) > 0 {
		_, rest, ok = cutRTCP(rest)
	}
	return ok
}

func (l *loop) observeLoss(compound []byte) {
	for p, rest, ok := cutRTCP(compound); ok; p, rest, ok = cutRTCP(rest) {
		var report rtcp.ReceptionReport
		for blocks := p.blocks; report.Unmarshal(blocks) == nil; blocks = blocks[reportBlockSize:] {
			l.metrics.reportedLoss.Observe(float64(report.FractionLost) / 256)
		}
	}
}

// forListeners cuts a talker's compound down, in place, to what describes its stream.
// Above all that removes APP packets, which a listener could take for floor messages.
func forListeners(compound []byte, secure bool) []byte {
	if secure {
		if rtcp.PacketType(compound[1]) != rtcp.TypeSenderReport {
			return nil
		}
		return compound
	}
	kept, describes := compound[:0], false
	for p, rest, ok := cutRTCP(compound); ok; p, rest, ok = cutRTCP(rest) {
		switch p.Type {
		case rtcp.TypeSenderReport, rtcp.TypeSourceDescription, rtcp.TypeGoodbye:
			kept, describes = append(kept, p.data...), true
		case rtcp.TypeReceiverReport:
			if len(kept) == 0 { // A compound begins with a report (RFC 3550 6.1).
				kept = append(kept, p.data...)
			}
		}
	}
	if !describes {
		return nil
	}
	return kept
}
