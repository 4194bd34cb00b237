package payload

import (
	"bytes"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"
)

func TestDescribe(t *testing.T) {
	for name, c := range map[string]struct{ got, want Format }{
		"plain AMR-WB": {Describe("amr-wb", 16000, 1, "", 20), Format{Codec: AMRWB, ClockRate: 16000, Modes: 0x1ff, PacketTime: 20}},
		"modes, aligned": {
			Describe("AMR", 8000, 0, "Octet-Align=1; mode-set=0, 7,12", 0), Format{Codec: AMR, ClockRate: 8000, Modes: 0x81, OctetAligned: true},
		},
		"a ptime that no frames fill": {Describe("AMR", 8000, 0, "", 30), Format{Codec: AMR, ClockRate: 8000, Modes: 0xff}},
		"interleaving":                {Describe("AMR", 8000, 0, "interleaving=4", 0), Format{ClockRate: 8000}},
		"stereo":                      {Describe("PCMU", 8000, 2, "", 0), Format{ClockRate: 8000}},
		"a wrong clock":               {Describe("G722", 16000, 0, "", 0), Format{ClockRate: 16000}},
		"Opus takes any packet":       {Describe("OPUS", 48000, 2, "", 40), Format{Codec: Opus, ClockRate: 48000}},
	} {
		assert.Equal(t, c.want, c.got, name)
	}
}

// Comfort noise of AMR has 39 bits, so these are short enough to work out by hand from RFC 4867 4.3 and 4.4.
func TestBothPackingsOfTwoFrames(t *testing.T) {
	frames := []byte{0x44, 0xff, 0x00, 0xff, 0x00, 0xfe, NoData}
	for aligned, want := range map[bool][]byte{
		false: {0xfc, 0x5f, 0xff, 0x00, 0xff, 0x00, 0xfe},
		true:  {0xf0, 0xc4, 0x7c, 0xff, 0x00, 0xff, 0x00, 0xfe},
	} {
		f := Format{Codec: AMR, OctetAligned: aligned}
		require.Equal(t, want, Pack(nil, f, frames))
		unpacked, err := Unpack(nil, f, want)
		require.NoError(t, err)
		require.Equal(t, frames, unpacked)
		_, err = Unpack(nil, f, want[:len(want)-1])
		require.ErrorIs(t, err, errTruncated)
	}
}

func drawFrames(t *rapid.T, c Codec) (frames []byte) {
	for range rapid.IntRange(1, maxFrames).Draw(t, "frames") {
		header := rapid.ByteRange(0, 15).Filter(func(kind byte) bool { return bitsOf(c, kind<<3) != unused }).Draw(t, "type")<<3 | undamaged
		bits := bitsOf(c, header)
		frames = append(append(frames, header), rapid.SliceOfN(rapid.Byte(), (bits+7)/8, (bits+7)/8).Draw(t, "bits")...)
		if bits%8 != 0 {
			frames[len(frames)-1] &^= 0xff >> (bits % 8)
		}
	}
	return frames
}

func TestRepackingLosesNoBitAndNoTime(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		f := Format{Codec: rapid.SampledFrom([]Codec{AMR, AMRWB}).Draw(t, "codec"), OctetAligned: rapid.Bool().Draw(t, "aligned")}
		f.PacketTime = 20 * rapid.Uint8Range(0, 6).Draw(t, "frames a packet")
		frames, packer := drawFrames(t, f.Codec), Packer{Format: f}
		var heard []byte
		var next Ticks
		emit := func(at Ticks, frames []byte) {
			require.Equal(t, next, at)
			next += Ticks(max(f.PacketTime, 20)) * Millisecond
			var err error
			heard, err = Unpack(heard, f, Pack(nil, f, frames))
			require.NoError(t, err)
		}
		packer.Add(0, frames, emit)
		packer.Flush(emit)
		require.Equal(t, frames, heard)
	})
}

func TestAPacketOfG711NeverSpansAGap(t *testing.T) {
	packer := Packer{Format: Format{Codec: PCMA, PacketTime: 20}}
	sizes := map[Ticks]int{}
	for _, at := range []Ticks{0, 30, 60, 200} {
		packer.Add(at*Millisecond, make([]byte, 240), func(at Ticks, frames []byte) { sizes[at/Millisecond] = len(frames) })
	}
	require.Equal(t, map[Ticks]int{0: 160, 20: 160, 40: 160, 60: 160, 80: 80, 200: 160}, sizes)
}

func FuzzUnpack(f *testing.F) {
	f.Add([]byte{0xfc, 0x5f, 0xff, 0x00, 0xff, 0x00, 0xfe}, "AMR", "mode-set=1")
	f.Add(append([]byte{0xf0, 0x14}, make([]byte, 32)...), "AMR-WB", "octet-align=1")
	f.Fuzz(func(t *testing.T, data []byte, name, fmtp string) {
		format := Describe(name, Named(name).ClockRate(), 0, fmtp, 0)
		frames, err := Unpack(nil, format, data)
		if err != nil {
			return
		}
		require.LessOrEqual(t, len(frames), len(data)+2*maxFrames)
		again, err := Unpack(nil, format, Pack(nil, format, frames))
		require.NoError(t, err)
		require.True(t, bytes.Equal(frames, again))
	})
}
