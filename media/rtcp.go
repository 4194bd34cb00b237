package media

import (
	"net/netip"
	"strconv"
	"time"

	"github.com/pion/rtcp"
)

// Sizes and types of RFC 3550 6.4 and RFC 5761 4.
const (
	firstRTCPType      = 192
	lastRTCPType       = 223
	receiverReportSize = 8 // Up to the first report block.
	senderReportSize   = 28
	reportBlockSize    = 24

	reportInterval = 5 * time.Second // RFC 3550 6.2
	ntpEpoch       = 2208988800      // Seconds from 1900 to 1970.
)

// isMuxedRTCP tells RTCP from RTP on the audio port. A leg without rtcp-mux may use
// a payload type that looks like RTCP when the marker bit is set.
func (l *leg) isMuxedRTCP(data []byte) bool {
	if len(data) < 2 || data[1] < firstRTCPType || data[1] > lastRTCPType {
		return false
	}
	content, _ := l.received(data[1] &^ markerBit)
	return content == unknownContent
}

// handleRTCP passes reports between the legs of a duplex call. In a floor-controlled
// call only the talker's go on: each listener's to each other would swamp a large group.
func (p *port) handleRTCP(sender *leg, from netip.AddrPort, data []byte) {
	l := p.block.loop
	data, ok := l.decryptRTCP(sender, data)
	if !ok {
		return
	}
	if !validRTCP(data, sender.Secure) {
		l.counters[droppedMalformed]++
		return
	}
	p.markHeard(sender, from, data)
	l.counters[rtcpReceived]++
	if !sender.Secure {
		l.observeLoss(sender, data)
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
		case listener.hasOwnStream(), !sender.Duplex && listener.OnHold: // They get no stream of this SSRC.
		case sender.converter.renditionFor(listener.sent) != nil: // Its stream has other timestamps and counts.
		default:
			l.send(listener, listener.rtcpChannel(), data)
		}
	}
}

func (l *leg) rtcpChannel() channel {
	if l.muxed() {
		return audioChannel
	}
	return rtcpChannel
}

// reportSending counts a packet of a leg's own stream, and sends that stream's sender report when it is due (RFC 3550 6.4.1).
func (l *loop) reportSending(to *leg, octets int, now time.Duration) {
	s := &to.stream
	s.packets, s.octets = s.packets+1, s.octets+uint32(octets)
	if now < s.nextReport {
		return
	}
	s.nextReport = now + reportInterval
	wall := time.Now()
	ntp := uint64(wall.Unix()+ntpEpoch)<<32 | uint64(wall.Nanosecond())<<32/uint64(time.Second)
	data, err := rtcp.Marshal([]rtcp.Packet{
		&rtcp.SenderReport{SSRC: s.ssrc, NTPTime: ntp, RTPTime: s.timestamp, PacketCount: s.packets, OctetCount: s.octets},
		rtcp.NewCNAMESourceDescription(s.ssrc, strconv.FormatUint(uint64(s.ssrc), 10)),
	})
	if err == nil && to.srtp != nil {
		data, err = to.srtp.sender.RTCP(nil, data)
	}
	if err == nil {
		l.send(to, to.rtcpChannel(), data)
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

func (l *loop) observeLoss(sender *leg, compound []byte) {
	for p, rest, ok := cutRTCP(compound); ok; p, rest, ok = cutRTCP(rest) {
		var report rtcp.ReceptionReport
		for blocks := p.blocks; report.Unmarshal(blocks) == nil; blocks = blocks[reportBlockSize:] {
			l.metrics.reportedLoss.Observe(float64(report.FractionLost) / 256)
			if sender.Meter != nil {
				sender.Meter.reportedLoss.Store(uint32(report.FractionLost))
			}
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
