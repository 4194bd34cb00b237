package recording

import (
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"iter"
	"math"
	"net/netip"
	"slices"
	"time"

	"github.com/pion/rtp"

	"holdfast/internal/codec/payload"
	"holdfast/internal/model"
	"holdfast/internal/operator/trace"
	"holdfast/internal/voice/transcode"
)

// MaxAudio is the longest WAV file, which then has 1.4 GB.
const MaxAudio = 12 * time.Hour

// Salvaging returns the same recording, but one whose readers do not fail where no copy can be read.
// They leave out the rest of that segment's share of it, and report the time that this covers.
func (r *Recording) Salvaging(report func(Gap)) *Recording {
	salvaging := *r
	salvaging.onUnreadable = report
	return &salvaging
}

// Packets yields a recording's packets in the order of their places.
func (s *Service) Packets(ctx context.Context, r *Recording) iter.Seq2[Packet, error] {
	return func(yield func(Packet, error) bool) {
		for _, p := range r.parts {
			readTo := p.Start
			// A part that is live may have grown since the search, and the caller goes by what that found.
			for skip, count := uint32(0), uint32(0); count < p.Count; {
				packets, blocks, err := s.readPart(ctx, p, skip)
				if err != nil && r.onUnreadable != nil && ctx.Err() == nil {
					r.onUnreadable(Gap{timeOf(readTo), timeOf(p.End)})
					break
				}
				if err != nil {
					yield(Packet{}, fmt.Errorf("the recording %v cannot be read: %w", r.ID, err))
					return
				}
				for _, packet := range packets {
					readTo = min(int64((packet.At+payload.FrameTime)/payload.Millisecond), p.End)
					if !yield(packet, nil) {
						return
					}
				}
				skip, count = skip+blocks, count+uint32(len(packets))
			}
		}
	}
}

// readPart turns to the next copy if one is damaged, or its node has gone.
func (s *Service) readPart(ctx context.Context, p part, skip uint32) (packets []Packet, blocks uint32, err error) {
	q := &model.RecordingQuery{Read: &model.RecordingRead{Segment: p.Segment, Id: p.Burst.Id, Track: p.Track, Skip: skip}}
	for _, node := range p.nodes {
		asking, cancel := context.WithTimeout(ctx, 10*askTimeout)
		report, askErr := s.ask(asking, node, q)
		cancel()
		if len(report.GetBlocks()) == 0 {
			err = errors.Join(err, fmt.Errorf("%s: %w", node, cmp.Or(askErr, io.ErrUnexpectedEOF)))
			continue
		}
		for _, b := range report.Blocks {
			packets, err = AppendPackets(packets, b)
			if err != nil {
				return nil, 0, err
			}
		}
		slices.SortStableFunc(packets, func(a, b Packet) int { return cmp.Compare(a.At, b.At) })
		return packets, uint32(len(report.Blocks)), nil
	}
	return nil, 0, err
}

// WriteCapture writes a recording's packets as a pcap file, at their places in time, between two addresses for documentation (RFC 5737).
func (s *Service) WriteCapture(ctx context.Context, w io.Writer, r *Recording) error {
	from, to := netip.MustParseAddrPort("192.0.2.1:5004"), netip.MustParseAddrPort("192.0.2.2:5004")
	if _, err := w.Write(trace.PcapHeader()); err != nil {
		return err
	}
	var frame []byte
	for p, err := range s.Packets(ctx, r) {
		if err != nil {
			return err
		}
		frame = trace.AppendPcap(frame[:0], time.UnixMilli(int64(p.At/payload.Millisecond)), from, to, p.RTP)
		if _, err := w.Write(frame); err != nil {
			return err
		}
	}
	return nil
}

// Player decodes recordings. It is not safe for concurrent use, and must be closed.
type Player struct {
	service *Service
	*transcode.Decoders
}

// NewPlayer starts the codec helper only when that is needed.
func (s *Service) NewPlayer() *Player { return &Player{s, transcode.NewDecoders(s.cfg.CodecHelper)} }

// WhyNot says why a recording cannot be decoded here, or returns "".
func (p *Player) WhyNot(r *Recording) string { return WhyNotDecoded(r.Burst, p.Decoders) }

// WhyNotDecoded says why some decoders cannot decode a burst, or returns "".
func WhyNotDecoded(b *model.Burst, decoders *transcode.Decoders) string {
	switch codec := payload.Named(b.Codec); {
	case b.EndToEnd:
		return "it is encrypted from end to end, and Holdfast does not have its keys"
	case codec == payload.Other:
		return "Holdfast cannot decode " + b.Codec
	default:
		return decoders.WhyNot(codec)
	}
}

// sampleRate is the highest that any of the recordings has.
func sampleRate(recordings []*Recording) int {
	rate := transcode.SampleRate(payload.PCMU)
	for _, r := range recordings {
		rate = max(rate, transcode.SampleRate(payload.Named(r.Codec)))
	}
	return rate
}

// WAVSize returns how many bytes WriteWAV writes.
func WAVSize(recordings []*Recording, from, to time.Time) int64 {
	return wavHeaderSize + 2*to.Sub(from).Milliseconds()*int64(sampleRate(recordings)/1000)
}

const wavHeaderSize = 44

// WriteWAV writes a span of at most MaxAudio as 16-bit PCM, with each recording at its true time, and silence where there is none.
func (p *Player) WriteWAV(ctx context.Context, w io.Writer, recordings []*Recording, from, to time.Time) error {
	rate := sampleRate(recordings)
	sampleAt := func(t time.Time) int64 { return t.UnixMilli() * int64(rate/1000) }
	if _, err := w.Write(wavHeader(rate, uint32(WAVSize(recordings, from, to)))); err != nil {
		return err
	}
	waiting := slices.SortedFunc(slices.Values(recordings), func(a, b *Recording) int { return a.Start.Compare(b.Start) })
	var playing []*voice
	defer func() {
		for _, v := range playing {
			v.close()
		}
	}()
	mixed, encoded := make([]int32, rate), make([]byte, 0, 2*rate)
	for at, end := sampleAt(from), sampleAt(to); at < end; at += int64(len(mixed)) {
		mixed = mixed[:min(int64(rate), end-at)]
		clear(mixed)
		for ; len(waiting) > 0 && sampleAt(waiting[0].Start) < at+int64(len(mixed)); waiting = waiting[1:] {
			playing = append(playing, p.newVoice(ctx, waiting[0], rate))
		}
		for _, v := range playing {
			if err := v.mixInto(mixed, at); err != nil {
				return err
			}
		}
		playing = slices.DeleteFunc(playing, func(v *voice) bool { return v.ended })
		encoded = encoded[:0]
		for _, sample := range mixed {
			encoded = binary.LittleEndian.AppendUint16(encoded, uint16(min(max(sample, math.MinInt16), math.MaxInt16)))
		}
		if _, err := w.Write(encoded); err != nil {
			return err
		}
	}
	return nil
}

func wavHeader(rate int, fileSize uint32) []byte {
	const formatSize, formatPCM, channels, sampleSize = 16, 1, 1, 2
	u16, u32 := binary.LittleEndian.AppendUint16, binary.LittleEndian.AppendUint32
	header := append(u32([]byte("RIFF"), fileSize-8), "WAVEfmt "...)
	header = u16(u16(u32(header, formatSize), formatPCM), channels)
	header = u16(u16(u32(u32(header, uint32(rate)), uint32(rate*sampleSize)), sampleSize), 8*sampleSize)
	return u32(append(header, "data"...), fileSize-wavHeaderSize)
}

// voice is one recording on its way into a mix. Places count samples from the Unix epoch.
type voice struct {
	stream *transcode.Stream
	rate   int
	next   func() (Packet, error, bool)
	stop   func()

	samples []int16 // Decoded, and not yet mixed.
	at      int64   // Their place.
	ended   bool
}

func (p *Player) newVoice(ctx context.Context, r *Recording, rate int) *voice {
	v := &voice{stream: p.NewStream(rate), rate: rate}
	v.next, v.stop = iter.Pull2(p.service.Packets(ctx, r))
	return v
}

func (v *voice) close() {
	v.stop()
	v.stream.Close()
}

func (v *voice) mixInto(mixed []int32, from int64) error {
	for end := from + int64(len(mixed)); v.at < end && !v.ended; {
		if len(v.samples) == 0 {
			if err := v.decodeNext(); err != nil {
				return err
			}
			continue
		}
		count := min(int64(len(v.samples)), end-v.at)
		for i := max(0, from-v.at); i < count; i++ {
			mixed[v.at-from+i] += int32(v.samples[i])
		}
		v.samples, v.at = v.samples[count:], v.at+count
	}
	return nil
}

// decodeNext leaves silence for a packet that cannot be decoded, and drops what would overlap the one before, as a duplicate does.
func (v *voice) decodeNext() error {
	p, err, more := v.next()
	if !more || err != nil {
		v.ended = true
		v.close()
		return err
	}
	var packet rtp.Packet
	if packet.Unmarshal(p.RTP) != nil {
		return nil
	}
	begins, samples, err := v.stream.Decode(p.Format, p.At, packet.Payload)
	if at := int64(begins) / (int64(1000*payload.Millisecond) / int64(v.rate)); len(samples) > 0 {
		v.samples = samples[min(max(0, v.at-at), int64(len(samples))):]
		v.at = max(v.at, at)
	}
	return err
}
