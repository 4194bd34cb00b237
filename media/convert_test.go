package media

import (
	"bytes"
	"encoding/binary"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/pion/rtp"
	"github.com/stretchr/testify/require"

	"holdfast/internal/codec/g711"
	"holdfast/internal/codec/payload"
	"holdfast/internal/codec/sdes"
	"holdfast/internal/voice/protect"
	"holdfast/internal/voice/transcode"
)

func speaking(name, fmtp string, ptime, eventRate uint32) func(*Leg) {
	return func(l *Leg) {
		f := payload.Describe(name, payload.Named(name).ClockRate(), 0, fmtp, ptime)
		l.ClockRate = f.ClockRate
		l.Formats = &payload.Map{Sent: f, EventRate: eventRate, Received: []payload.Numbered{{Format: f, PayloadType: codec}}}
	}
}

func numbered(sequence uint16, timestamp uint32, content []byte) []byte {
	return packet(rtp.Header{PayloadType: codec, SequenceNumber: sequence, Timestamp: timestamp, SSRC: 9}, string(content))
}

func unmarshal(t *testing.T, data []byte) (p rtp.Packet) {
	t.Helper()
	require.NoError(t, p.Unmarshal(data))
	return p
}

// wakeAt is a wake-up of the loop, some time later.
func (m *model) wakeAt(after time.Duration) output {
	m.now, m.sent = m.now+after, output{}
	m.loop.onWake(m.now)
	return m.sent
}

func TestG711IsConvertedAndRepackedWithNoHelper(t *testing.T) {
	m := newModel(t, member(1, speaking("PCMU", "", 20, 0)), member(2, speaking("PCMU", "", 0, 0)), member(3, speaking("PCMA", "", 40, 0)))
	frame := bytes.Repeat([]byte{0x9a}, 160)
	converted := g711.MuLaw.AppendOther(nil, frame)
	require.Equal(t, output{at(2, 4000): numbered(5, 800, frame)}, m.feed(audioChannel, at(1, 4000), numbered(5, 800, frame)))
	sent := m.feed(audioChannel, at(1, 4000), numbered(6, 960, frame))
	require.Equal(t, numbered(5, 800, bytes.Repeat(converted, 2)), sent[at(3, 4000)])

	m.feed(audioChannel, at(1, 4000), numbered(8, 1280, frame))
	require.Empty(t, m.wakeAt(frameTime))
	require.Equal(t, output{at(3, 4000): numbered(7, 1280, converted)}, m.wakeAt(3*frameTime), "the last words, after a loss that shows")
	m.wakeAt(streamIdleTime)
	require.Empty(t, m.loop.converters)
}

const frameTime = 20 * time.Millisecond

func amrFrame(mode byte) []byte {
	return append([]byte{mode<<3 | 4}, make([]byte, map[byte]int{2: 32, 8: 60}[mode])...)
}

func TestATalkerIsAskedToKeepToTheModesThatAllAllow(t *testing.T) {
	talker, narrow := member(1, speaking("AMR-WB", "", 0, 0)), member(2, speaking("AMR-WB", "mode-set=0,1,2;octet-align=1", 0, 0))
	m := newModel(t, talker, narrow)
	sent := m.feed(audioChannel, at(1, 4000), numbered(1, 0, payload.Pack(nil, talker.Formats.Sent, amrFrame(2))))
	require.Equal(t, output{at(2, 4000): numbered(1, 0, append([]byte{2 << 4}, amrFrame(2)...))}, sent)

	sent = m.feed(audioChannel, at(1, 4000), numbered(2, 320, payload.Pack(nil, talker.Formats.Sent, amrFrame(8))))
	require.Equal(t, []byte{2<<4 | 0x7, 0xc0}, unmarshal(t, sent[at(1, 4000)]).Payload, "a request for mode 2, with no speech")
	require.Len(t, sent[at(2, 4000)], rtpHeaderSize+62, "with no helper, the wrong mode is better than silence")
}

func TestAnEventIsPassedOnAtTheOtherPartysRateInTheStreamOfItsVoice(t *testing.T) {
	m := newModel(t, member(1, duplex, speaking("PCMU", "", 0, 8000)), member(2, duplex, speaking("PCMA", "", 0, 16000), func(l *Leg) {
		l.Floor = netip.AddrPort{}
	}))
	voice := unmarshal(t, m.feed(audioChannel, at(1, 4000), numbered(1, 0, make([]byte, 160)))[at(2, 4000)])
	press := packet(rtp.Header{PayloadType: dtmf, SequenceNumber: 2, Timestamp: 160, SSRC: 9}, "\x05\x0a\x00\xa0")
	event := unmarshal(t, m.feed(audioChannel, at(1, 4000), press)[at(2, 4000)])
	next := unmarshal(t, m.feed(audioChannel, at(1, 4000), numbered(3, 160, make([]byte, 160)))[at(2, 4000)])
	require.Equal(t, []byte{5, 10, 0x01, 0x40}, event.Payload)
	require.Equal(t, []uint32{voice.SSRC, voice.SSRC}, []uint32{event.SSRC, next.SSRC})
	require.Equal(t, []uint16{voice.SequenceNumber + 1, voice.SequenceNumber + 2}, []uint16{event.SequenceNumber, next.SequenceNumber})
}

func TestAnEmergencyTakesTheCodecsOfAnOrdinaryCall(t *testing.T) {
	inCall2 := func(l *Leg) { l.Call, l.Duplex = 2, true }
	m := newModel(t, member(1, speaking("PCMU", "", 0, 0)), member(2, speaking("G722", "", 0, 0)),
		member(3, inCall2, speaking("PCMU", "", 0, 0)), member(4, inCall2, speaking("G722", "", 0, 0)))
	l := m.loop
	l.transcoder, l.budget.limit = &transcoder{}, 1
	l.transcoder.missing.Store(&map[payload.Codec]string{})
	var sequence uint16
	transcoded := func(talker uint64) bool {
		sequence++
		m.feed(audioChannel, at(talker, 4000), numbered(sequence, uint32(sequence)*160, make([]byte, 160)))
		jobs := l.transcoder.take(maxQueuedJobs)
		return len(jobs) == 1 && jobs[0].job.Targets != nil && jobs[0].job.Targets[0] == transcode.Target{Codec: payload.G722}
	}
	require.True(t, transcoded(1))
	require.False(t, transcoded(3))
	m.Apply(Plan{Emergencies: []Emergency{{Call: 2, Stands: true}}})
	require.True(t, transcoded(3))
	require.False(t, transcoded(1))
	require.Equal(t, 1, m.metric("transcoded_streams"))
	m.Apply(Plan{Gone: []uint64{3, 4}})
	m.wakeAt(0)
	l.transcoder.take(maxQueuedJobs)
	require.True(t, transcoded(1))
}

func TestNoIndexIsEncryptedTwiceWhateverATalkerRepeats(t *testing.T) {
	key := func(letter string) sdes.Crypto {
		return sdes.Crypto{Suite: sdes.AES128CM80, Key: strings.Repeat(letter, 30)}
	}
	listener := member(2, func(l *Leg) { l.Keys = &sdes.Keys{Ours: key("o"), Theirs: key("t")} })
	m, receiver := newModel(t, member(1), listener), protect.NewReceiver(key("o"))
	indexes := map[[2]uint32]bool{}
	for term := range 3 {
		for i, sequence := range []uint16{1, 2, 2, 1, 9, 40000, 1, 2} {
			words := binary.BigEndian.AppendUint16([]byte("words"), uint16(i))
			sent := m.feed(audioChannel, at(1, 4000), numbered(sequence, 0, words))[at(2, 4000)]
			if sent == nil {
				continue
			}
			plain, err := receiver.RTP(nil, sent)
			require.NoError(t, err)
			p := unmarshal(t, plain)
			require.Equal(t, words, p.Payload)
			require.NotEqual(t, uint32(9), p.SSRC)
			require.False(t, indexes[[2]uint32{p.SSRC, uint32(p.SequenceNumber)}])
			indexes[[2]uint32{p.SSRC, uint32(p.SequenceNumber)}] = true
		}
		m.Apply(Plan{Reset: term == 0, Legs: []Leg{member(1), listener}, Talkers: []Talker{{Call: 1, Leg: 1}}})
	}
	require.GreaterOrEqual(t, len(indexes), 15)

	m.Apply(Plan{Talkers: []Talker{{Call: 1, Leg: 2}}})
	require.Empty(t, m.feed(audioChannel, at(2, 4000), numbered(1, 0, []byte("in the clear, or forged"))))
	require.Equal(t, 1, m.metric("srtp"))
}

// FuzzConversion sends two packets from one of several unlike legs.
// Whatever they are, the call goes on, and an encrypted leg can read all that it is sent.
func FuzzConversion(f *testing.F) {
	f.Add(byte(0), numbered(1, 0, make([]byte, 160)), numbered(9, 1280, make([]byte, 80)))
	f.Add(byte(2), numbered(1, 0, append([]byte{0xf0}, amrFrame(2)...)), numbered(2, 320, append([]byte{0x20}, amrFrame(8)...)))
	f.Add(byte(1), speech(dtmf, "\x05\x0a\x00\xa0"), numbered(65535, 1<<31, make([]byte, 1000)))
	key := sdes.Crypto{Suite: sdes.AES128CM80, Key: strings.Repeat("k", 30)}
	f.Fuzz(func(t *testing.T, from byte, first, second []byte) {
		legs := []Leg{
			member(1, duplex, speaking("PCMU", "", 20, 8000)), member(2, duplex, speaking("PCMA", "", 40, 16000)),
			member(3, duplex, speaking("AMR-WB", "octet-align=1", 0, 16000)), member(4, duplex, speaking("AMR-WB", "mode-set=0,1", 60, 0)),
			member(5, duplex, speaking("PCMA", "", 0, 8000), func(l *Leg) { l.Keys = &sdes.Keys{Ours: key, Theirs: key} }),
		}
		m, receiver := newModel(t, legs...), protect.NewReceiver(key)
		m.keepsLast = true
		sender, encrypted := legs[from%5], legs[4]
		for _, sent := range []output{m.feed(audioChannel, sender.Audio, first), m.feed(audioChannel, sender.Audio, second)} {
			if data := sent[encrypted.Audio]; data != nil {
				_, err := receiver.RTP(nil, data)
				require.NoError(t, err)
			}
		}
		m.wakeAt(streamIdleTime)
		next := packet(rtp.Header{PayloadType: codec, SSRC: 0x5eed5eed}, strings.Repeat("x", 160))
		require.Contains(t, m.feed(audioChannel, legs[0].Audio, next), encrypted.Audio, "the call goes on")
	})
}
