package radio

import (
	"context"
	"encoding/binary"
	"errors"
	"math/rand/v2"
	"net/netip"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/pion/rtcp"
	"github.com/pion/rtp"
)

const (
	// FrameTime is how much speech one RTP packet holds.
	FrameTime = 20 * time.Millisecond

	maxDatagram    = 1500
	reportInterval = 5 * time.Second // RFC 3550 6.2
	ntpEpoch       = 2208988800      // Seconds from 1900 to 1970.
)

var errNoChannel = errors.New("SDP has not settled such a channel")

// Voice is an RTP packet that a radio heard. Payload is valid only during the call that is given it.
type Voice struct {
	At          time.Time
	From        netip.AddrPort
	SSRC        uint32
	Sequence    uint16
	Timestamp   uint32
	PayloadType uint8
	Marker      bool
	Payload     []byte
}

// sender is a call's outgoing RTP stream.
type sender struct {
	ssrc, ticksPerFrame uint32
	// lastSequence is sequence for keep-alives, which are sent under the call's lock and so cannot take mu.
	lastSequence atomic.Uint32

	mu              sync.Mutex
	sequence        uint16
	timestamp       uint32
	sentAt          time.Time
	packets, octets uint32
	reportAt        time.Time
	buf             []byte
}

func (s *sender) init(clockRate uint32) {
	s.ssrc, s.ticksPerFrame = rand.Uint32()|1, clockRate/uint32(time.Second/FrameTime)
	s.sequence, s.timestamp = uint16(rand.Uint32()), rand.Uint32()
	s.lastSequence.Store(uint32(s.sequence))
}

// SSRC returns the source identifier of the radio's voice in this call.
func (c *Call) SSRC() uint32 { return c.voice.ssrc }

// Talk sends what next returns, a frame every [FrameTime], until that is nil or ctx or the
// call ends. It does not ask who has the floor.
func (c *Call) Talk(ctx context.Context, next func() []byte) error {
	ticker := time.NewTicker(FrameTime)
	defer ticker.Stop()
	for frame := next(); frame != nil; frame = next() {
		if err := c.Send(frame); err != nil {
			return err
		}
		select {
		case <-ticker.C:
		case <-ctx.Done():
			return context.Cause(ctx)
		}
	}
	return nil
}

// Send sends one frame of voice now, for a caller that keeps its own pace.
func (c *Call) Send(frame []byte) error { return c.SendAfter(0, frame) }

// SendAfter is Send for a frame that begins so many ticks after the last. With 0, the radio's clock decides.
func (c *Call) SendAfter(ticks uint32, frame []byte) error {
	c.mu.Lock()
	payloadType := uint8(c.codec.PayloadType)
	c.mu.Unlock()

	s, now := &c.voice, time.Now()
	s.mu.Lock()
	defer s.mu.Unlock()
	var frames uint32
	if ticks == 0 {
		frames = s.advanceTimestamp(now)
	} else {
		s.timestamp, s.sentAt = s.timestamp+ticks, now
	}
	if err := c.sendRTP(payloadType, frames > 1, frame); err != nil {
		return err
	}
	if now.Before(s.reportAt) {
		return nil
	}
	ntp := uint64(now.Unix()+ntpEpoch)<<32 | uint64(now.Nanosecond())<<32/uint64(time.Second)
	return c.report(now, &rtcp.SenderReport{SSRC: s.ssrc, NTPTime: ntp, RTPTime: s.timestamp, PacketCount: s.packets, OctetCount: s.octets})
}

// advanceTimestamp moves the timestamp on by a frame, or after a pause by the frames that it lasted.
func (s *sender) advanceTimestamp(now time.Time) (frames uint32) {
	const jitter = 5 * FrameTime
	frames = 1
	if pause := now.Sub(s.sentAt); pause > jitter {
		frames = uint32(min(pause, time.Hour) / FrameTime)
	}
	s.timestamp, s.sentAt = s.timestamp+frames*s.ticksPerFrame, now
	return frames
}

// Press sends a key of a plain phone, one of 0 to 9, * and #, as a telephone event (RFC 4733 2.5.1).
func (c *Call) Press(key byte) error {
	const volume, end = 10, 0x80
	c.mu.Lock()
	events := c.events
	c.mu.Unlock()
	event := strings.IndexByte("0123456789*#", key)
	if events == nil || event < 0 {
		return errors.New("the call cannot carry that key")
	}
	s := &c.voice
	s.mu.Lock()
	defer s.mu.Unlock()
	s.advanceTimestamp(time.Now())
	for i, flags := range []byte{volume, end | volume, end | volume, end | volume} {
		payload := binary.BigEndian.AppendUint16([]byte{byte(event), flags}, uint16(s.ticksPerFrame))
		if err := c.sendRTP(uint8(events.PayloadType), i == 0, payload); err != nil {
			return err
		}
	}
	return nil
}

// sendRTP needs the sender's lock.
func (c *Call) sendRTP(payloadType uint8, marker bool, payload []byte) error {
	s := &c.voice
	s.sequence, s.packets, s.octets = s.sequence+1, s.packets+1, s.octets+uint32(len(payload))
	defer s.lastSequence.Store(uint32(s.sequence))
	packet := rtp.Packet{Payload: payload, Header: rtp.Header{
		Version: 2, Marker: marker, PayloadType: payloadType, SequenceNumber: s.sequence, Timestamp: s.timestamp, SSRC: s.ssrc,
	}}
	if s.buf == nil {
		s.buf = make([]byte, maxDatagram)
	}
	n, err := packet.MarshalTo(s.buf)
	if err != nil {
		return err
	}
	return c.SendRaw(RTP, c.srtp.protect(RTP, s.buf[:n]))
}

// report needs the sender's lock. The interval is random, so that a group's listeners do not report as one.
func (c *Call) report(now time.Time, report rtcp.Packet) error {
	c.voice.reportAt = now.Add(reportInterval/2 + rand.N(reportInterval))
	data, err := rtcp.Marshal([]rtcp.Packet{report, rtcp.NewCNAMESourceDescription(c.voice.ssrc, c.radio.identity.User)})
	if err != nil {
		return err
	}
	return c.SendRaw(RTCP, c.srtp.protect(RTCP, data))
}

// SendRaw sends any bytes on one of the call's media channels.
func (c *Call) SendRaw(channel Channel, data []byte) error {
	c.mu.Lock()
	to := c.remote[channel]
	c.mu.Unlock()
	s := c.sockets[channel]
	if channel == RTCP && s == nil {
		s = c.sockets[RTP]
	}
	if s == nil || !to.IsValid() {
		return errNoChannel
	}
	if err := s.write(data, to); err != nil {
		return errors.Join(c.Err(), err)
	}
	return nil
}

// readVoice hears any source: a node that takes a call over sends before its re-INVITE arrives.
func (c *Call) readVoice() {
	var packet rtp.Packet
	var reportAt time.Time
	for buf := make([]byte, maxDatagram); ; {
		d, err := c.sockets[RTP].read(buf)
		if err != nil {
			return
		}
		if isRTCP(d.Data) || packet.Unmarshal(c.srtp.unprotect(d.Data)) != nil {
			continue
		}
		if hear := c.radio.cfg.OnVoice; hear != nil {
			hear(c, Voice{d.At, d.From, packet.SSRC, packet.SequenceNumber, packet.Timestamp, packet.PayloadType, packet.Marker, packet.Payload})
		}
		if d.At.After(reportAt) {
			reportAt = c.reportReception(d.At, &packet.Header)
		}
	}
}

// reportReception sends a receiver report if one is due, and returns when the next is.
func (c *Call) reportReception(now time.Time, last *rtp.Header) time.Time {
	s := &c.voice
	s.mu.Lock()
	defer s.mu.Unlock()
	switch {
	case s.reportAt.IsZero():
		s.reportAt = now.Add(rand.N(reportInterval))
	case now.After(s.reportAt):
		block := rtcp.ReceptionReport{SSRC: last.SSRC, LastSequenceNumber: uint32(last.SequenceNumber)}
		_ = c.report(now, &rtcp.ReceiverReport{SSRC: s.ssrc, Reports: []rtcp.ReceptionReport{block}})
	}
	return s.reportAt
}

// readReports reads RTCP only so that a tap sees it.
func (c *Call) readReports() {
	for buf := make([]byte, maxDatagram); ; {
		if _, err := c.sockets[RTCP].read(buf); err != nil {
			return
		}
	}
}

func isRTCP(data []byte) bool { return len(data) > 1 && data[1] >= 192 && data[1] <= 223 } // RFC 5761 4
