package media

import (
	"cmp"
	"slices"
	"time"

	"holdfast/internal/codec/payload"
	"holdfast/internal/voice/transcode"
)

// A listener whose format is not the talker's gets the cheapest conversion that works. The same codec is only packed anew,
// one law of G.711 becomes the other by a table, and all else is transcoded. Each format is made once, however many need it.

const (
	// maxRenditions bounds the formats that one talker's voice is converted to.
	maxRenditions = 32
	// sweepInterval is how often the converters in use are looked at.
	sweepInterval = 2 * frame
	// streamIdleTime is how long a silent talker keeps its codecs. It spans the pauses of a codec that sends no silence.
	streamIdleTime = time.Second
)

// converter makes one talker's voice into other formats.
type converter struct {
	sender     *leg
	renditions []*rendition
	wanted     bool // By some rendition, for the current packet.
	swept      bool // It is in its loop's list.

	// The talker's last packet.
	ssrc, timestamp, clockRate, burst uint32
	sequence                          uint16
	at                                payload.Ticks
	fedAt, packetTime                 time.Duration

	stream transcodedStream
}

// rendition is a talker's stream in one other format. It has the talker's SSRC, which Floor Taken has named, but its own numbers.
// It lasts as long as the talker's leg, since a listener would drop packets whose numbers went back.
type rendition struct {
	packer         payload.Packer
	sequence       uint16
	wanted, marker bool
	transcoded     bool
}

func (c *converter) renditionFor(f payload.Format) *rendition {
	if c == nil {
		return nil
	}
	for _, r := range c.renditions {
		if r.packer.Format == f {
			return r
		}
	}
	return nil
}

// wantConversion reports whether a listener cannot take a packet as it is. If so, it marks the listener's format for convert.
func (l *loop) wantConversion(listener *leg, v *voice) bool {
	r := v.sender.converter.renditionFor(listener.sent)
	if r == nil && l.relayable(v, listener.sent) {
		return false
	}
	// Comfort noise belongs to its codec's clock, and a listener can do without it. Buffered voice can outlast its sender's leg.
	if v.content != speechContent || v.sender.call == nil {
		return true
	}
	if v.sender.converter == nil {
		v.sender.converter = &converter{sender: v.sender}
	}
	c := v.sender.converter
	if r == nil {
		r = c.addRendition(listener.sent, v)
	}
	if r == nil {
		l.counters[droppedNoCodec]++
		return true
	}
	r.wanted, c.wanted = true, true
	return true
}

// relayable reports whether a listener with another format than the packet's can take it all the same.
func (l *loop) relayable(v *voice, to payload.Format) bool {
	from := v.format
	samePacketTime := to.PacketTime == 0 || to.PacketTime == cmp.Or(from.PacketTime, uint8(frame/time.Millisecond))
	return l.keepsFrames(v, to) && from.OctetAligned == to.OctetAligned && samePacketTime
}

// keepsFrames reports whether a listener can decode the packet's frames. A decoder of AMR knows
// every mode, so a mode that the listener has not allowed is better than silence.
func (l *loop) keepsFrames(v *voice, to payload.Format) bool {
	return v.format.Codec == to.Codec && (v.modes.Within(to.Modes) || l.transcoder.whyNot(to.Codec) != "")
}

func (c *converter) addRendition(f payload.Format, v *voice) *rendition {
	if len(c.renditions) == maxRenditions {
		c.renditions = slices.DeleteFunc(c.renditions, func(r *rendition) bool {
			return !slices.ContainsFunc(c.sender.call.legs, func(l *leg) bool { return l.sent == r.packer.Format })
		})
	}
	if len(c.renditions) == maxRenditions {
		return nil
	}
	sequence, _, _ := readNumbers(v.data)
	r := &rendition{packer: payload.Packer{Format: f}, sequence: sequence - 1}
	c.renditions = append(c.renditions, r)
	c.sender.block().loop.callChanged(c.sender.call)
	return r
}

// convert makes the formats that the listeners of a packet have asked for.
func (l *loop) convert(v *voice, now time.Duration) {
	c := v.sender.converter
	switch {
	case c == nil:
	case c.wanted:
		l.feed(c, v, now)
		c.wanted = false
		for _, r := range c.renditions {
			r.wanted = false
		}
	case v.content != speechContent:
		if sequence, _, _ := readNumbers(v.data); sequence == c.sequence+1 { // So that its number does not count as a loss.
			c.sequence = sequence
		}
	}
}

func (l *loop) feed(c *converter, v *voice, now time.Duration) {
	from := v.format.Codec
	frames, err := payload.Unpack(l.frames[:0], v.format, v.payload())
	if err != nil || from == payload.Other {
		l.counters[droppedMalformed]++
		return
	}
	l.frames = frames
	lost, marker, ok := c.place(v, now)
	if !ok {
		l.counters[droppedLate]++
		return
	}
	l.sweepLater(c)
	var targets []transcode.Target
	for _, r := range c.renditions {
		if !r.wanted {
			continue
		}
		r.marker = r.marker || marker
		switch to := r.packer.Format; {
		case !r.transcoded && l.keepsFrames(v, to):
			r.sequence += lost // The listener's own decoder conceals it.
			l.pack(c, r, c.at, frames, now)
		case !r.transcoded && from.IsG711() && to.Codec.IsG711():
			r.sequence += lost
			l.pack(c, r, c.at, transcode.LawOf(from).AppendOther(l.scratch.take(len(frames)), frames), now)
		default:
			r.transcoded = true
			if target := transcode.TargetOf(to); !slices.Contains(targets, target) {
				targets = append(targets, target)
			}
		}
	}
	isSilence := from.IsAMR() && payload.ModesIn(from, frames) == 0
	if len(targets) > 0 && !isSilence {
		l.transcode(c, transcode.Job{Codec: from, At: c.at, Frames: slices.Clone(frames), AfterLoss: lost > 0, Targets: targets})
	}
}

// place finds when a packet begins in the talker's stream, and how many were lost before it. It refuses one that is late or repeated.
func (c *converter) place(v *voice, now time.Duration) (lost uint16, marker, ok bool) {
	sequence, timestamp, ssrc := readNumbers(v.data)
	clockRate := v.format.ClockRate
	advance := int16(sequence - c.sequence)
	elapsed := payload.TicksOf(int64(int32(timestamp-c.timestamp)), clockRate)
	sameSource := ssrc == c.ssrc && clockRate == c.clockRate && v.burst == c.burst
	marker = v.data[1]&markerBit != 0
	switch {
	case c.clockRate == 0:
		c.at = payload.TicksOf(int64(timestamp), clockRate)
	case sameSource && advance <= 0 && advance >= -maxMisorder:
		return 0, false, false
	case sameSource && advance > 0 && advance <= maxMisorder && elapsed > 0:
		c.at, lost = c.at+elapsed, uint16(advance-1)
	default: // Its timestamps say nothing of how long the pause was.
		c.at, marker = c.at+payload.Ticks(max(c.packetTime, now-c.fedAt+frame/2)/frame)*payload.FrameTime, true
	}
	c.ssrc, c.timestamp, c.clockRate, c.burst, c.sequence = ssrc, timestamp, clockRate, v.burst, sequence
	c.fedAt, c.packetTime = now, max(frame, time.Duration(v.format.PacketTime)*time.Millisecond)
	return lost, marker, true
}

func (l *loop) pack(c *converter, r *rendition, at payload.Ticks, frames []byte, now time.Duration) {
	r.packer.Add(at, frames, func(at payload.Ticks, frames []byte) { l.sendRendition(c, r, at, frames, now) })
}

// sendRendition sends one packet to all who listen in the rendition's format.
func (l *loop) sendRendition(c *converter, r *rendition, at payload.Ticks, frames []byte, now time.Duration) {
	format, call := r.packer.Format, c.sender.call
	header := [rtpHeaderSize]byte{rtpVersion << 6}
	if r.marker {
		header[1] = markerBit
	}
	r.sequence, r.marker = r.sequence+1, false
	writeNumbers(&header, r.sequence, at.Timestamp(format.ClockRate), c.ssrc)
	data := append(l.scratch.take(rtpHeaderSize+len(frames)+1), header[:]...)
	v := voice{sender: c.sender, data: payload.Pack(data, format, frames), burst: c.burst, content: speechContent}
	if format.Codec.IsAMR() {
		if t := &call.modes[format.Codec-payload.AMR]; t.differs && t.common != 0 {
			payload.LimitModeRequest(v.data[rtpHeaderSize:], t.common.Highest())
		}
	}
	l.counters[converted]++
	for _, listener := range call.legs {
		if listener.sent != format || listener == c.sender || listener.OnHold || listener.Awaited || listener.Secure {
			continue
		}
		// A phone may later be sent events too, which it would then get under a second SSRC.
		if listener.Duplex && !listener.Floor.IsValid() {
			listener.renumber()
		}
		l.deliver(listener, &v, now)
	}
}

func (l *loop) sweepLater(c *converter) {
	if c.swept {
		return
	}
	c.swept, l.converters = true, append(l.converters, c)
	if len(l.converters) == 1 {
		l.nextSweep = c.fedAt + sweepInterval
		l.wakeAfter(&l.sweepTimer, sweepInterval)
	}
}

// sweep sends the last words of a talker, which fill no whole packet, and frees the codecs of one who has stopped.
func (l *loop) sweep(now time.Duration) {
	if len(l.converters) == 0 {
		return
	}
	if now >= l.nextSweep {
		l.nextSweep = now + sweepInterval
		l.converters = slices.DeleteFunc(l.converters, func(c *converter) bool { return l.sweepOne(c, now) })
	}
	l.wakeAfter(&l.sweepTimer, l.nextSweep-now)
}

// sweepOne reports whether the converter has come to rest.
func (l *loop) sweepOne(c *converter, now time.Duration) bool {
	idle := now - c.fedAt
	if idle > c.packetTime+sweepInterval {
		for _, r := range c.renditions {
			r.packer.Flush(func(at payload.Ticks, frames []byte) { l.sendRendition(c, r, at, frames, now) })
		}
	}
	if idle < streamIdleTime {
		return false
	}
	l.closeStream(c)
	c.swept, c.stream.failures = false, 0
	for _, r := range c.renditions {
		r.transcoded = false
	}
	return true
}

func (l *loop) discardConverter(of *leg) {
	if c := of.converter; c != nil {
		l.closeStream(c)
		c.renditions, of.converter = nil, nil // The sweep forgets it.
	}
}
