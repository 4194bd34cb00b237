package media

import (
	"encoding/binary"
	"math/rand/v2"
	"time"
)

const (
	// frame is the unit of a gap between talkers. Every speech codec's frames divide it.
	frame = 20 * time.Millisecond
	// maxMisorder tells a late packet from a sender that restarted (RFC 3550 A.1).
	maxMisorder = 100
)

// continuousStream joins the talkers of a call into one RTP stream, because many
// plain phones go silent, or click, when the SSRC changes.
//
// Each relay picks its own SSRC. A successor cannot know the last sequence number
// that was sent, and a new SSRC tells the phone to start afresh (RFC 3550 8.2).
type continuousStream struct {
	// The last packet that was sent.
	ssrc, timestamp uint32
	sequence        uint16
	sentAt          time.Duration

	// The source of that packet.
	following      bool
	burst          uint32
	sourceSSRC     uint32
	sourceSequence uint16
	offset         uint32 // From its timestamps to ours.
}

// interrupt makes the next packet begin a talk spurt, whoever sends it.
func (s *continuousStream) interrupt() { s.following = false }

// splice rewrites a talker's header as the stream's next. Packets are numbered as
// they come, since a talker's own numbers have gaps where it sent DTMF; so splice
// refuses a packet that is late or repeated.
func (s *continuousStream) splice(header *[rtpHeaderSize]byte, burst, clockRate uint32, now time.Duration) bool {
	sequence := binary.BigEndian.Uint16(header[2:])
	timestamp := binary.BigEndian.Uint32(header[4:])
	ssrc := binary.BigEndian.Uint32(header[8:])

	if s.ssrc == 0 {
		s.ssrc, s.timestamp, s.sequence, s.sentAt = rand.Uint32()|1, rand.Uint32(), uint16(rand.Uint32()), now
	}
	advance := int16(sequence - s.sourceSequence)
	if !s.following || burst != s.burst || ssrc != s.sourceSSRC || advance < -maxMisorder {
		frames := uint32(max(1, (now-s.sentAt+frame/2)/frame))
		s.offset = s.timestamp + frames*(clockRate/uint32(time.Second/frame)) - timestamp
		s.following, s.burst, s.sourceSSRC = true, burst, ssrc
		header[1] |= markerBit // RFC 3551 4.1
	} else if advance <= 0 {
		return false
	}
	s.sourceSequence, s.sequence, s.timestamp, s.sentAt = sequence, s.sequence+1, timestamp+s.offset, now

	binary.BigEndian.PutUint16(header[2:], s.sequence)
	binary.BigEndian.PutUint32(header[4:], s.timestamp)
	binary.BigEndian.PutUint32(header[8:], s.ssrc)
	return true
}
