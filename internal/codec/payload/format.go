// Package payload describes RTP payload formats, and moves a codec's frames into and out of payloads without decoding them.
//
// Frames are kept in one form whatever the packing: AMR as in its file format (RFC 4867 5.3), one after
// another; G.711 and G.722 as their bytes; and Opus as one whole packet.
package payload

import (
	"strconv"
	"strings"
)

// Codec is a codec that Holdfast can convert, or telephone events, or Other.
type Codec uint8

// The codecs. Other can only be relayed.
const (
	Other Codec = iota
	PCMU
	PCMA
	G722
	Opus
	AMR
	AMRWB
	// Linear8 and Linear16 are 16-bit little-endian samples at 8 and 16 kHz. They are never negotiated, and carry a client's own sound.
	Linear8
	Linear16
	Event
)

// codecs has the names and clock rates of an rtpmap. G.722's clock runs at half its sampling rate (RFC 3551 4.5.2).
var codecs = [...]struct {
	name      string
	clockRate uint32
}{
	Other: {"another codec", 0}, PCMU: {"PCMU", 8000}, PCMA: {"PCMA", 8000}, G722: {"G722", 8000}, Opus: {"opus", 48000},
	AMR: {"AMR", 8000}, AMRWB: {"AMR-WB", 16000}, Linear8: {"PCM", 8000}, Linear16: {"PCM", 16000}, Event: {"telephone-event", 0},
}

func (c Codec) String() string { return codecs[c].name }

// ClockRate returns the rate of the codec's RTP timestamps.
func (c Codec) ClockRate() uint32 { return codecs[c].clockRate }

// IsAMR reports whether the codec is AMR or AMR-WB.
func (c Codec) IsAMR() bool { return c == AMR || c == AMRWB }

// IsG711 reports whether the codec is PCMU or PCMA.
func (c Codec) IsG711() bool { return c == PCMU || c == PCMA }

// Named returns the codec that an rtpmap names, or Other.
func Named(name string) Codec {
	for _, c := range [...]Codec{AMRWB, Event, PCMU, PCMA, G722, Opus, AMR} {
		usual := codecs[c].name
		if name == usual || len(name) == len(usual) && strings.EqualFold(name, usual) {
			return c
		}
	}
	return Other
}

// Ticks is a time in a stream, at 48 kHz. Every codec's clock rate divides that.
type Ticks int64

// Units of Ticks.
const (
	Millisecond Ticks = 48
	FrameTime         = 20 * Millisecond
)

// TicksOf converts a span of RTP timestamps.
func TicksOf(span int64, clockRate uint32) Ticks {
	return Ticks(span) * 1000 * Millisecond / Ticks(clockRate)
}

// Timestamp converts t to an RTP timestamp.
func (t Ticks) Timestamp(clockRate uint32) uint32 {
	return uint32(t * Ticks(clockRate) / (1000 * Millisecond))
}

// maxPacketTime keeps a packet of any codec within an Ethernet frame. It is in milliseconds.
const maxPacketTime = 120

// Format is how one leg's voice is coded and packed. Equal formats need no conversion.
type Format struct {
	ClockRate uint32
	// Modes and OctetAligned are for AMR and AMR-WB (RFC 4867 8.1).
	Modes        Modes
	OctetAligned bool
	Codec        Codec
	// PacketTime is how many milliseconds a packet should hold, or 0 if any length will do.
	PacketTime uint8
}

// Describe reads an rtpmap, its fmtp and the stream's ptime.
func Describe(name string, clockRate, channels uint32, fmtp string, ptime uint32) Format {
	f := Format{Codec: Named(name), ClockRate: clockRate}
	opaque := Format{ClockRate: clockRate}
	switch {
	case f.Codec == Event, f.Codec == Other:
		return f
	case clockRate != f.Codec.ClockRate():
		return opaque
	case f.Codec == Opus: // Its rtpmap always says two channels, and its decoder takes any packet (RFC 7587 7).
		return f
	case channels > 1:
		return opaque
	}
	frameTime := uint32(10)
	if f.Codec.IsAMR() {
		frameTime = 20
		if !f.readAMRParameters(fmtp) {
			return opaque
		}
	}
	if ptime <= maxPacketTime && ptime%frameTime == 0 {
		f.PacketTime = uint8(ptime)
	}
	return f
}

// readAMRParameters reports whether the packing is one that this package can read.
func (f *Format) readAMRParameters(fmtp string) bool {
	for parameter := range strings.SplitSeq(fmtp, ";") {
		name, value, _ := strings.Cut(parameter, "=")
		value = strings.TrimSpace(value)
		switch strings.ToLower(strings.TrimSpace(name)) {
		case "octet-align":
			f.OctetAligned = value == "1"
		case "mode-set":
			f.Modes = parseModes(value) & AllModes(f.Codec)
		case "crc", "robust-sorting", "interleaving":
			if value != "0" {
				return false
			}
		}
	}
	if f.Modes == 0 {
		f.Modes = AllModes(f.Codec)
	}
	return true
}

func parseModes(list string) (modes Modes) {
	for word := range strings.SplitSeq(list, ",") {
		if mode, err := strconv.ParseUint(strings.TrimSpace(word), 10, 4); err == nil {
			modes |= 1 << mode
		}
	}
	return modes
}

// Numbered is a format under its payload type.
type Numbered struct {
	Format
	PayloadType uint8
}

// Map is the formats of one leg. Their numbers can differ by direction (RFC 3264 6.1).
type Map struct {
	// Sent is the format of the voice that the leg is sent, and EventRate the clock rate of its telephone events.
	Sent      Format
	EventRate uint32
	// Received is all that the leg may send. The first entry with a payload type counts.
	Received []Numbered
}
