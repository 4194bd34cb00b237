package recording

import (
	"encoding/binary"
	"errors"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/pion/rtp"

	"holdfast/internal/codec/payload"
	"holdfast/internal/model"
)

const (
	// maxBlock bounds what a track takes in between two blocks, in bytes. It holds 30 s of G.711, which a partner may send at once.
	maxBlock = 320 << 10
	// A packet's place follows from its timestamp, which has no jitter. Its arrival counts instead if the timestamp
	// has jumped ahead by more than maxLead, or has fallen behind by more than maxLag, as one does that stands still in pauses.
	maxLead = 1000 * payload.Millisecond
	maxLag  = 500 * payload.Millisecond
	// longestPacket tells the step between two packets from a pause.
	longestPacket = 120 * payload.Millisecond
	// maxDropout is the largest step in the sequence numbers that counts as loss (RFC 3550 A.1).
	maxDropout = 3000
)

// Track takes in one talker's packets. It costs nothing until the first.
type Track struct {
	writer    *writer
	burst     *model.Burst
	emergency atomic.Bool

	// These belong to the relay's loop.
	begun              bool
	began, lastArrival time.Duration
	ssrc, timestamp    uint32
	highest, placed    uint16        // Sequence numbers: the highest so far, and that of the last speech.
	place, length      payload.Ticks // Of the last packet.

	// The writer holds the lock only to swap next for an empty one.
	mu     sync.Mutex
	next   gathered
	closed bool

	// These belong to the writer, once the track has been given to it.
	id          uint64
	origin      int64
	blocks      uint32
	end         payload.Ticks
	spare       []byte
	describedIn string
	writtenAt   time.Time
}

// gathered is the content of a block.
type gathered struct {
	packets     []byte
	count, lost uint32
	start, end  payload.Ticks
}

// NewTrack takes ownership of a burst.
func (s *Service) NewTrack(b *model.Burst) *Track { return &Track{writer: s.writer, burst: b} }

// CallEnded says that a call which has had tracks is over.
func (s *Service) CallEnded(session uint64) {
	if s.cfg.Forwarder != nil {
		s.cfg.Forwarder.CallEnded(session)
	}
}

// MarkEmergency says that the call is in an emergency or an imminent peril. Any goroutine may call it.
func (t *Track) MarkEmergency() { t.emergency.Store(true) }

// Write takes an RTP packet that arrived at a monotonic time. Only speech is kept: keys that are pressed may be a PIN.
func (t *Track) Write(packet []byte, header *rtp.Header, f payload.Format, isSpeech bool, now time.Duration) {
	lost, isNew := 0, !t.begun || header.SSRC != t.ssrc
	advance := int(int16(header.SequenceNumber - t.highest))
	if !isNew && advance > 1 && advance <= maxDropout {
		lost = advance - 1
	}
	if isNew || advance > 0 || advance < -maxDropout {
		t.highest = header.SequenceNumber
	}
	keeps := isSpeech && f.ClockRate != 0
	if keeps {
		t.placePacket(header, f.ClockRate, isNew, now)
	}
	if !t.begun {
		return
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	t.next.lost += uint32(lost)
	switch {
	case !keeps:
	case len(t.next.packets)+len(packet) > maxBlock:
		t.next.lost++
	default:
		t.next.add(Packet{At: t.place, Format: f, RTP: packet}, t.length)
	}
}

func (t *Track) placePacket(header *rtp.Header, clockRate uint32, isNew bool, now time.Duration) {
	if !t.begun {
		t.begun, t.began, t.lastArrival, t.length = true, now, now, payload.FrameTime
		t.id, t.origin, t.place = rand.Uint64(), time.Now().UnixMilli(), -t.length
		t.writer.add(t)
	}
	arrival, waited := ticksIn(now-t.began), ticksIn(now-t.lastArrival)
	step := payload.TicksOf(int64(int32(header.Timestamp-t.timestamp)), clockRate)
	if isNew || step-waited > maxLead || step < -maxLag || arrival-(t.place+step) > maxLag && waited-step > maxLag/2 {
		t.place = max(arrival, t.place+t.length)
	} else {
		t.place = max(0, t.place+step)
	}
	if !isNew && header.SequenceNumber == t.placed+1 && step > 0 && step <= longestPacket {
		t.length = step
	}
	t.ssrc, t.timestamp, t.placed, t.lastArrival = header.SSRC, header.Timestamp, header.SequenceNumber, now
}

func ticksIn(d time.Duration) payload.Ticks {
	return payload.Ticks(d.Milliseconds()) * payload.Millisecond
}

// Close ends the track. Like Write, it belongs to the relay's loop.
func (t *Track) Close() {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.closed = true
}

// heartbeatInterval is how often a silent track writes an empty block, which tells it from one whose node has died.
const heartbeatInterval = time.Second

// cut returns the track's next block, or nil if none is due. The block's packets are good until the next cut.
func (t *Track) cut(segment string, now time.Time) *model.RecordingBlock {
	t.mu.Lock()
	g, closed := t.next, t.closed
	t.next = gathered{packets: t.spare[:0]}
	t.mu.Unlock()
	t.spare = g.packets
	if g.count+g.lost == 0 && !closed && now.Sub(t.writtenAt) < heartbeatInterval {
		return nil
	}
	if g.count == 0 {
		g.start, g.end = t.end, t.end
	}
	b := &model.RecordingBlock{
		Track: t.id, Number: t.blocks, Emergency: t.emergency.Load(), Last: closed, Origin: t.origin,
		Start: t.origin + int64(g.start/payload.Millisecond), End: t.origin + int64(g.end/payload.Millisecond),
		Written: now.UnixMilli(), Count: g.count, Lost: g.lost, Packets: g.packets,
	}
	if t.describedIn != segment {
		b.Burst = t.burst
	}
	t.blocks, t.end, t.describedIn, t.writtenAt = t.blocks+1, max(t.end, g.end), segment, now
	return b
}

// Packet is an RTP packet as it came, after any SRTP that ends here has been taken off.
type Packet struct {
	// At is its place. In a block that counts from the block's origin, and elsewhere from the Unix epoch.
	At     payload.Ticks
	Format payload.Format // Only as much of it as decoding needs.
	RTP    []byte
}

// storedCodecs gives the codecs their numbers in a block, which never change. The lowest bit beside those is octet alignment.
var storedCodecs = [...]payload.Codec{payload.Other, payload.PCMU, payload.PCMA, payload.G722, payload.Opus, payload.AMR, payload.AMRWB}

func (g *gathered) add(p Packet, length payload.Ticks) {
	format := byte(max(0, slices.Index(storedCodecs[:], p.Format.Codec))) << 1
	if p.Format.OctetAligned {
		format |= 1
	}
	g.packets = append(binary.AppendUvarint(g.packets, uint64(p.At)), format)
	g.packets = append(binary.AppendUvarint(g.packets, uint64(len(p.RTP))), p.RTP...)
	if g.count == 0 {
		g.start = p.At
	}
	g.count, g.start, g.end = g.count+1, min(g.start, p.At), max(g.end, p.At+length)
}

var errPackets = errors.New("a block's packets are malformed")

// AppendPackets appends those of a block, which they share their memory with.
func AppendPackets(dst []Packet, b *model.RecordingBlock) ([]Packet, error) {
	for rest := b.Packets; len(rest) > 0; {
		place, size := binary.Uvarint(rest)
		if size <= 0 || size >= len(rest) || int(rest[size]>>1) >= len(storedCodecs) {
			return dst, errPackets
		}
		codec, aligned := storedCodecs[rest[size]>>1], rest[size]&1 != 0
		rest = rest[size+1:]
		length, size := binary.Uvarint(rest)
		if size <= 0 || length > uint64(len(rest)-size) {
			return dst, errPackets
		}
		dst = append(dst, Packet{
			At:     payload.Ticks(b.Origin)*payload.Millisecond + payload.Ticks(place),
			Format: payload.Format{Codec: codec, ClockRate: codec.ClockRate(), OctetAligned: aligned},
			RTP:    rest[size : size+int(length)],
		})
		rest = rest[size+int(length):]
	}
	return dst, nil
}
