package e2e

import (
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/pion/rtp"
	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"holdfast/internal/codec/payload"
	"holdfast/internal/codec/sdes"
	"holdfast/internal/testbed"
	"holdfast/internal/voice/protect"
	"holdfast/internal/voice/transcode"
)

// anyPhone is a rawPhone with a random offer, and what that offer and its answer have settled.
type anyPhone struct {
	*rawPhone
	offered map[string]payload.Format // By payload type.
	key     sdes.Crypto

	format         payload.Format
	number, events uint8
	sequence       uint16
	timestamp      uint32
	sender         *protect.Sender
	receiver       *protect.Receiver
}

func (p *anyPhone) drawOffer(t *rapid.T) string {
	ptime := rapid.SampledFrom([]uint32{0, 20, 20, 40, 60}).Draw(t, "ptime")
	free := rapid.Permutation([]int{96, 97, 100, 101, 110, 116, 117, 127}).Draw(t, "numbers")
	encodings := rapid.SliceOfN(rapid.SampledFrom([]string{
		"AMR-WB/16000", "AMR-WB/16000/1", "AMR/8000", "opus/48000/2", "G722/8000", "PCMA/8000", "PCMU/8000",
	}), 1, 3).Draw(t, "codecs")
	others := []string{"speex/8000", "telephone-event/8000", "telephone-event/16000", "telephone-event/48000"}
	encodings = append(encodings, rapid.SliceOfNDistinct(rapid.SampledFrom(others), 0, 3, rapid.ID).Draw(t, "others")...)

	var numbers, attributes []string
	p.offered = map[string]payload.Format{}
	for i, encoding := range rapid.Permutation(encodings).Draw(t, "order") {
		parts, fmtp := strings.Split(encoding, "/"), ""
		number, isStatic := map[string]string{"PCMU": "0", "PCMA": "8", "G722": "9"}[parts[0]]
		if !isStatic || slices.Contains(numbers, number) {
			number = strconv.Itoa(free[i])
			attributes = append(attributes, "a=rtpmap:"+number+" "+encoding)
		}
		if payload.Named(parts[0]).IsAMR() {
			fmtp = rapid.SampledFrom([]string{"octet-align=1", "octet-align=0", "max-red=0"}).Draw(t, "alignment") +
				rapid.SampledFrom([]string{"", "; mode-set=0,1,2", ";mode-set=7", ";mode-set=2,4,7"}).Draw(t, "modes")
			attributes = append(attributes, "a=fmtp:"+number+" "+fmtp)
		}
		rate, _ := strconv.Atoi(parts[1])
		numbers, p.offered[number] = append(numbers, number), payload.Describe(parts[0], uint32(rate), 0, fmtp, ptime)
	}
	if ptime != 0 {
		attributes = append(attributes, fmt.Sprint("a=ptime:", ptime))
	}
	stream := func(profile string, more ...string) string {
		return strings.Join(slices.Concat([]string{"m=audio PORT RTP/" + profile + " " + strings.Join(numbers, " ")}, attributes, more), "\r\n")
	}
	p.key = sdes.Crypto{Tag: 2, Suite: sdes.Suite(rapid.IntRange(int(sdes.AES128CM80), int(sdes.AES256GCM)).Draw(t, "suite"))}
	p.key.Key = strings.Repeat(nameOf(p.user), 20)[:p.key.Suite.KeySize()]
	const unknownSuite = "a=crypto:1 F8_128_HMAC_SHA1_80 inline:AAAA"
	secure := stream("SAVP", unknownSuite, "a="+p.key.Text())
	return p.sdp(rapid.SampledFrom([][]string{
		{stream("AVP")}, {stream("AVPF")}, {secure}, {stream("AVP", "a="+p.key.Text())}, {stream("AVP"), secure},
		{"m=video 0 RTP/AVP", stream("AVP"), "m=video 9 RTP/AVP 31"}, {stream("SAVP", unknownSuite), stream("AVP")},
	}).Draw(t, "streams")...)
}

var cryptoLine = regexp.MustCompile(`crypto:.*[^\r\n]`)

func (p *anyPhone) joinWith(t *rapid.T, group string) {
	offer := p.drawOffer(t)
	answer := p.join(group, offer)
	profile, numbers, err := acceptedLine(offer, answer)
	require.NoError(t, err)
	p.format, p.events, p.sender, p.receiver = p.offered[numbers[0]], 0, nil, nil
	number, _ := strconv.Atoi(numbers[0])
	p.number = uint8(number)
	if len(numbers) > 1 {
		require.Equal(t, payload.Event, p.offered[numbers[1]].Codec, answer)
		number, _ = strconv.Atoi(numbers[1])
		p.events = uint8(number)
	}
	require.Equal(t, strings.Contains(offer, "telephone-event"), p.events != 0, answer)
	if line := cryptoLine.FindString(answer); line != "" || profile == "RTP/SAVP" {
		theirs, err := sdes.Parse(line)
		require.NoError(t, err)
		require.Equal(t, [2]any{p.key.Tag, p.key.Suite}, [2]any{theirs.Tag, theirs.Suite})
		p.sender, p.receiver = protect.NewSender(p.key), protect.NewReceiver(theirs)
	}
}

func (p *anyPhone) sendPayload(number uint8, timestamp uint32, content []byte) {
	p.sequence++
	packet := rtpPacket(number, p.sequence, timestamp, content)
	if p.sender != nil {
		packet, _ = p.sender.RTP(nil, packet)
	}
	p.sendRTP(packet)
}

// press uses a telephone event if the phone has those, and waits until the floor has changed.
func (p *anyPhone) press(key, talker string) {
	if p.events == 0 {
		p.pressByINFO(key)
	}
	p.tc.eventually(func() error {
		if p.events != 0 { // The relay may not have the leg yet.
			p.timestamp += 800
			p.sendPayload(p.events, p.timestamp, []byte{map[string]byte{"*": 10, "#": 11}[key], 0x8a, 1, 0})
		}
		sessions, err := p.tc.Nodes[0].Sessions(p.tc.ctx)
		if !slices.ContainsFunc(sessions, func(s testbed.Session) bool { return s.Talker == talker }) {
			return errors.Join(err, fmt.Errorf("the talker is not %q: %+v", talker, sessions))
		}
		return nil
	})
}

// burstFrames is 840 ms, which packets of any length fill. It is sent at once.
const burstFrames = 42

// newSound is for one burst. A decoder that another stream has left in another state recovers in speech, but not in a pure tone.
func (p *anyPhone) newSound(t *rapid.T) *transcode.Sound {
	sound, err := transcode.NewSound(p.format.Codec, helperPath())
	require.NoError(t, err)
	t.Cleanup(sound.Close)
	return sound
}

func (p *anyPhone) say(t *rapid.T, pitch tone) {
	sent := p.format
	if sent.Codec.IsAMR() { // Its best mode, which other listeners may not allow.
		sent.Modes = 1 << sent.Modes.Highest()
	}
	payloads, err := pitch.encode(p.newSound(t), sent, burstFrames)
	require.NoError(t, err)
	packer, start := payload.Packer{Format: p.format}, p.timestamp+p.format.ClockRate
	for i, packed := range payloads {
		frames, err := payload.Unpack(nil, p.format, packed)
		require.NoError(t, err)
		packer.Add(payload.Ticks(i)*payload.FrameTime, frames, func(at payload.Ticks, frames []byte) {
			p.timestamp = start + at.Timestamp(p.format.ClockRate)
			p.sendPayload(p.number, p.timestamp, payload.Pack(nil, p.format, frames))
		})
	}
}

// hearsAll requires the whole burst, as the phone has asked to be sent it.
func (p *anyPhone) hearsAll(t *rapid.T, pitch tone) {
	var samples []int16
	sound := p.newSound(t)
	rate := transcode.SampleRate(p.format.Codec)
	require.NoError(t, testbed.Poll(p.tc.ctx, func() (err error) {
		for _, data := range p.takePackets() {
			if p.receiver != nil {
				data, err = p.receiver.RTP(nil, data)
				require.NoError(t, err)
			}
			var packet rtp.Packet
			require.NoError(t, packet.Unmarshal(data))
			require.Equal(t, p.number, packet.PayloadType)
			frames, err := payload.Unpack(nil, p.format, packet.Payload)
			require.NoError(t, err)
			if p.format.Codec.IsAMR() {
				modes := payload.ModesIn(p.format.Codec, frames)
				require.True(t, modes.Within(p.format.Modes), "it is sent the modes %b", modes)
				if modes == 0 { // It is a mode request, from when the phone talked.
					continue
				}
			}
			before := len(samples)
			samples, err = sound.Decode(samples, p.format, packet.Timestamp, packet.Payload)
			require.NoError(t, err)
			if p.format.PacketTime != 0 {
				require.LessOrEqual(t, (len(samples)-before)*1000/rate, int(p.format.PacketTime))
			}
		}
		if len(samples) < burstFrames*rate/50 {
			return fmt.Errorf("%s has heard %d samples of %+v", p.user, len(samples), p.format)
		}
		return nil
	}))
	require.NoError(t, pitch.ends(narrow(samples, p.format.Codec)), "%s, in %+v", p.user, p.format)
}

func TestPhonesWithAnyValidOffersAllHearEachOther(t *testing.T) {
	tc := start(t, 1, withFlags("--limit-exempt", "127.0.0.0/8"))
	var phones []*anyPhone
	for _, user := range []string{ann, bob, cat} {
		phones = append(phones, &anyPhone{rawPhone: tc.rawPhone(user)})
	}
	rapid.Check(t, func(t *rapid.T) {
		group := rapid.SampledFrom([]string{fire, harbour}).Draw(t, "group")
		for _, p := range phones { // They all draw alike, so every order of any three offers is as likely as any other.
			p.joinWith(t, group)
			p.takePackets()
			defer p.hangUp()
		}
		for i, talker := range phones {
			pitch := []tone{lowTone, highTone}[i%2]
			talker.press("*", talker.user)
			talker.say(t, pitch)
			for _, listener := range phones {
				if listener != talker {
					listener.hearsAll(t, pitch)
				}
			}
			talker.press("#", "")
		}
	})
}
