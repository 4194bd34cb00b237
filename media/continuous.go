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
// plain phones go silent, or click, when the SSRC changes. SRTP needs such a stream too.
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

	// When the last telephone event began, by its sender's timestamps and by ours.
	sourceEventStart, eventStart uint32

	// For its sender reports.
	packets, octets uint32
	nextReport      time.Duration
}

// begin draws the stream's numbers, once. The first sequence number is far from a rollover,
// which a receiver of SRTP could not count if it lost the packets before it (RFC 3711 3.3.1).
func (s *continuousStream) begin(now time.Duration) {
	for s.ssrc == 0 {
		s.ssrc, s.timestamp, s.sequence, s.sentAt = rand.Uint32(), rand.Uint32(), uint16(rand.N(1<<14)), now
	}
}

// timestampAt returns the timestamp of a packet that follows the last one after a pause.
func (s *continuousStream) timestampAt(now time.Duration, clockRate uint32) uint32 {
	s.begin(now)
	frames := uint32(max(1, (now-s.sentAt+frame/2)/frame))
	return s.timestamp + frames*(clockRate/uint32(time.Second/frame))
}

// insert returns the header of a packet that goes between those of the source.
func (s *continuousStream) insert(markerAndType byte, timestamp uint32) (header [rtpHeaderSize]byte) {
	s.sequence++
	header[0], header[1] = rtpVersion<<6, markerAndType
	writeNumbers(&header, s.sequence, timestamp, s.ssrc)
	return header
}

// skip notes that a packet of the source is not spliced, so that its number does not count as a loss.
func (s *continuousStream) skip(data []byte) {
	if sequence, _, ssrc := readNumbers(data); ssrc == s.sourceSSRC && sequence == s.sourceSequence+1 {
		s.sourceSequence = sequence
	}
}

// interrupt makes the next packet begin a talk spurt, whoever sends it.
func (s *continuousStream) interrupt() { s.following = false }

// splice rewrites a talker's header as the stream's next, and refuses a packet that is late or repeated. With showsLoss,
// a gap in the talker's numbers stays. Without, packets are numbered as they come, since a talker also has gaps where it sent DTMF.
func (s *continuousStream) splice(header *[rtpHeaderSize]byte, burst, clockRate uint32, showsLoss bool, now time.Duration) bool {
	sequence, timestamp, ssrc := readNumbers(header[:])
	advance, step := int16(sequence-s.sourceSequence), uint16(1)
	switch {
	case !s.following || burst != s.burst || ssrc != s.sourceSSRC || advance < -maxMisorder:
		s.offset = s.timestampAt(now, clockRate) - timestamp
		s.following, s.burst, s.sourceSSRC = true, burst, ssrc
		header[1] |= markerBit // RFC 3551 4.1
	case advance <= 0:
		return false
	case showsLoss && advance <= maxMisorder:
		step = uint16(advance)
	}
	s.sourceSequence, s.sequence, s.timestamp, s.sentAt = sequence, s.sequence+step, timestamp+s.offset, now
	writeNumbers(header, s.sequence, s.timestamp, s.ssrc)
	return true
}

func readNumbers(header []byte) (sequence uint16, timestamp, ssrc uint32) {
	return binary.BigEndian.Uint16(header[2:]), binary.BigEndian.Uint32(header[4:]), binary.BigEndian.Uint32(header[8:])
}

func writeNumbers(header *[rtpHeaderSize]byte, sequence uint16, timestamp, ssrc uint32) {
	binary.BigEndian.PutUint16(header[2:], sequence)
	binary.BigEndian.PutUint32(header[4:], timestamp)
	binary.BigEndian.PutUint32(header[8:], ssrc)
}
