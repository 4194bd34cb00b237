package siprec

import (
	"math/rand/v2"
	"net"
	"net/netip"
	"sync/atomic"
	"time"

	"github.com/pion/rtp"

	"holdfast/internal/codec/g711"
	"holdfast/internal/codec/payload"
	"holdfast/internal/codec/sdes"
	"holdfast/internal/voice/protect"
)

const (
	// streamCount is what every audio recorder must take (RFC 7866 8.4). The second is for the other party to a duplex call.
	streamCount = 2
	frameTime   = 20 * time.Millisecond
	// playDelay is above the time between two blocks, so that their frames leave evenly.
	playDelay = 400 * time.Millisecond
	// maxWait is how long a frame waits for a recorder, and maxBuffered how many may do so on a node. Those take about 80 MB.
	maxWait     = 30 * time.Second
	maxBuffered = 400_000
)

// turn is one track at one recorder. The session's lock guards it.
type turn struct {
	*track
	label     int // The index of its stream.
	frames    []frame
	end       time.Time
	emergency bool
	isWhole   bool          // Its last frame has come.
	delay     time.Duration // By which it is played. It is 0 until its turn has come.

	isDescribed, hasBegun, isOver bool
}

func timeOf(at payload.Ticks) time.Time { return time.UnixMilli(int64(at / payload.Millisecond)) }

// sender makes one RTP stream of all talkers, with one SSRC and unbroken sequence numbers, because some recorders drop anything else.
type sender struct {
	socket *net.UDPConn
	to     atomic.Pointer[destination] // Nil while the stream is paused.
	srtp   *protect.Sender
	header rtp.Header
	offset uint32
	next   payload.Ticks
	buffer []byte
}

type destination struct {
	address     netip.AddrPort
	payloadType uint8
	isALaw      bool
}

func newSender(socket *net.UDPConn, key sdes.Crypto) *sender {
	s := &sender{socket: socket, offset: rand.Uint32()}
	s.header = rtp.Header{Version: 2, SSRC: rand.Uint32(), SequenceNumber: rand.N[uint16](1 << 15)} // RFC 3711 3.3.1
	if key.Key != "" {
		s.srtp = protect.NewSender(key)
	}
	return s
}

// send gives a frame the timestamp of its true time, however long it has waited. It drops one that is out of order.
func (s *sender) send(f frame, beginsTurn bool) {
	to := s.to.Load()
	if beginsTurn && f.at < s.next { // A talker who pre-empts another may overlap the other's last frame.
		s.offset += (s.next - f.at).Timestamp(sampleRate)
	} else if f.at < s.next {
		return
	}
	s.header.Marker, s.next = beginsTurn || f.at > s.next, f.at+payload.FrameTime
	if to == nil {
		return
	}
	s.header.PayloadType, s.header.Timestamp = to.payloadType, s.offset+uint32(f.at/(1000*payload.Millisecond/sampleRate))
	s.header.SequenceNumber++
	s.buffer = append(s.buffer[:0], make([]byte, s.header.MarshalSize())...)
	_, _ = s.header.MarshalTo(s.buffer) // It has just that room.
	if to.isALaw {
		s.buffer = g711.MuLaw.AppendOther(s.buffer, f.codes)
	} else {
		s.buffer = append(s.buffer, f.codes...)
	}
	packet := s.buffer
	if s.srtp != nil {
		packet, _ = s.srtp.RTP(nil, packet) // The packet is well formed.
	}
	_, _ = s.socket.WriteToUDPAddrPort(packet, to.address) // To the recorder, an error is a lost packet.
}
