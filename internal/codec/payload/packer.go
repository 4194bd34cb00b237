package payload

import "cmp"

// byteTime is how long one byte of G.711 or of G.722 lasts: both have 64 kbit/s.
const byteTime = Millisecond / 8

// Unpack appends the frames of a payload to dst.
func Unpack(dst []byte, f Format, payload []byte) ([]byte, error) {
	if f.Codec.IsAMR() {
		return unpackAMR(dst, f, payload)
	}
	return append(dst, payload...), nil
}

// Pack appends one payload that holds all the frames to dst.
func Pack(dst []byte, f Format, frames []byte) []byte {
	if f.Codec.IsAMR() {
		return packAMR(dst, f, frames)
	}
	return append(dst, frames...)
}

// Packer cuts a stream of frames into packets of its format's length.
type Packer struct {
	Format Format

	pending    []byte
	start, end Ticks // Of what is pending.
}

// Emit takes the frames of one packet, and when they begin. It must not keep the frames.
type Emit func(at Ticks, frames []byte)

// Add takes frames that begin at a time, and emits the packets that they complete.
func (p *Packer) Add(at Ticks, frames []byte, emit Emit) {
	if at != p.end { // A packet has one timestamp, so it cannot span a gap.
		p.Flush(emit)
		p.start, p.end = at, at
	}
	length := Ticks(cmp.Or(p.Format.PacketTime, 20)) * Millisecond
	for len(frames) > 0 {
		var piece []byte
		var lasts Ticks
		piece, frames, lasts = cut(p.Format.Codec, frames, length-(p.end-p.start))
		p.pending, p.end = append(p.pending, piece...), p.end+lasts
		if p.end-p.start >= length {
			p.Flush(emit)
		}
	}
}

// Flush emits what is pending, as a short packet.
func (p *Packer) Flush(emit Emit) {
	if len(p.pending) > 0 {
		emit(p.start, p.pending)
	}
	p.pending, p.start = p.pending[:0], p.end
}

// cut splits off the next piece for a packet that has so much room left.
func cut(c Codec, frames []byte, room Ticks) (piece, rest []byte, lasts Ticks) {
	switch {
	case c.IsAMR():
		piece, rest = CutFrame(c, frames)
		return piece, rest, FrameTime
	case c.IsG711(), c == G722:
		size := min(len(frames), int(room/byteTime))
		return frames[:size], frames[size:], Ticks(size) * byteTime
	}
	return frames, nil, room
}
