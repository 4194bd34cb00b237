package sdp

import (
	"fmt"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
	"google.golang.org/protobuf/proto"
	"pgregory.net/rapid"

	"holdfast/internal/model"
)

const tidy = "v=0\r\no=- 0 0 IN IP4 192.0.2.4\r\ns=-\r\nc=IN IP4 192.0.2.4\r\nt=0 0\r\n" +
	"m=audio 5004 RTP/AVP 99 0\r\ni=speech\r\n" +
	"a=rtpmap:99 AMR-WB/16000/1\r\na=fmtp:99 octet-align=1; max-red=0\r\na=rtpmap:0 PCMU/8000\r\n" +
	"a=ptime:20\r\na=ssrc:77 cname:77\r\na=sendrecv\r\n" +
	"m=application 5006 udp MCPTT\r\na=fmtp:MCPTT mc_queueing;mc_priority=0;mc_implicit_request\r\n"

func tidyMedia() *model.Media {
	return &model.Media{
		Layout: []string{"audio", "floor"},
		Audio: &model.Audio{Address: "192.0.2.4", Port: 5004, Profile: "RTP/AVP", Ptime: 20, Ssrc: 77, Formats: []*model.Format{
			{PayloadType: 99, Name: "AMR-WB", ClockRate: 16000, Channels: 1, Fmtp: "octet-align=1; max-red=0"},
			{PayloadType: 0, Name: "PCMU", ClockRate: 8000},
		}},
		Floor: &model.FloorChannel{Address: "192.0.2.4", Port: 5006, Queueing: true, Priority: new(uint32(0)), ImplicitRequest: true},
	}
}

// edited is tidy with pairs of old and new text replaced.
func edited(pairs ...string) []byte { return []byte(strings.NewReplacer(pairs...).Replace(tidy)) }

func requireParses(t require.TestingT, want *model.Media, data []byte) {
	got, err := Parse(data)
	require.NoError(t, err)
	require.True(t, proto.Equal(want, got), "want %v\n got %v", want, got)
}

func TestAppend(t *testing.T) {
	m := tidyMedia()
	require.Equal(t, tidy, string(Append(nil, m)))
	m.Layout = nil
	require.Equal(t, tidy, string(Append(nil, m)))

	declined := &model.Media{Origin: 8, Version: 9, Layout: []string{"video 0 RTP/AVP 96", "floor", "audio"}}
	require.Equal(t, "v=0\r\no=- 8 9 IN IP4 0.0.0.0\r\ns=-\r\nc=IN IP4 0.0.0.0\r\nt=0 0\r\n"+
		"m=video 0 RTP/AVP 96\r\nm=application 0 udp MCPTT\r\nm=audio 0 RTP/AVP 0\r\n", string(Append(nil, declined)))
}

func TestUntidyFormsReadTheSame(t *testing.T) {
	for name, data := range map[string][]byte{
		"tidy":                     edited(),
		"LF line ends":             edited("\r\n", "\n"),
		"no last line end":         edited("request\r\n", "request"),
		"blank lines and blanks":   edited("\r\n", " \r\n\r\n", " RTP/AVP ", "  RTP/AVP\t"),
		"byte-order mark":          edited("v=0", "\ufeffv=0"),
		"other letter case":        edited("udp MCPTT", "UDP mcptt", "RTP/AVP", "rtp/avp", "rtpmap", "RTPMAP", "mc_", "MC_"),
		"colons":                   edited(";mc_", ":mc_"),
		"misspelt queueing":        edited("mc_queueing", "mc_queing"),
		"no rtpmap for PCMU":       edited("a=rtpmap:0 PCMU/8000\r\n", ""),
		"unexplained payload type": edited("99 0\r", "99 120 0 99\r"),
		"stray attributes":         edited("a=sendrecv", "a=rtpmap:5 x\r\na=rtcp:x\r\na=ssrc:78 cname:b\r\na=tool:\xe9"),
		"Latin-1 session name":     edited("s=-", "s=caf\xe9"),
		"fractional ptime":         edited("ptime:20", "ptime:20.0"),
		"port count":               edited("5004", "5004/1"),
		"c= in each stream": edited("c=IN IP4 192.0.2.4\r\n", "", "i=speech", "c=IN IP4 192.0.2.4", "a=fmtp:MCPTT",
			"c=IN IP4 192.0.2.4\r\na=fmtp:MCPTT"),
	} {
		t.Run(name, func(t *testing.T) { requireParses(t, tidyMedia(), data) })
	}
}

func TestParse(t *testing.T) {
	withoutAudio := func(line string) func(*model.Media) {
		return func(m *model.Media) { m.Audio, m.Layout[0] = nil, line }
	}
	at := func(address string) func(*model.Media) {
		return func(m *model.Media) { m.Audio.Address, m.Floor.Address = address, address }
	}
	for name, c := range map[string]struct {
		data   []byte
		change func(*model.Media)
	}{
		"host name":      {edited("192.0.2.4", "radio.example.org"), at("")},
		"old-style hold": {edited("192.0.2.4", "0.0.0.0"), at("")},
		"multicast":      {edited("192.0.2.4", "233.252.0.1"), at("")},
		"IPv6":           {edited("IP4 192.0.2.4", "IP6 2001:DB8:0::1"), at("2001:db8::1")},
		"disabled audio": {edited("5004", "0"), withoutAudio("audio 0 RTP/AVP 99 0")},
		"DTLS audio":     {edited("RTP/AVP", "UDP/TLS/RTP/SAVP"), withoutAudio("audio 0 UDP/TLS/RTP/SAVP 99 0")},
		"nameless audio": {edited("99 0\r", "120\r"), withoutAudio("audio 0 RTP/AVP 120")},
		"session direction": {edited("a=sendrecv\r\n", "", "t=0 0", "t=0 0\r\na=inactive"),
			func(m *model.Media) { m.Audio.Direction = model.Direction_INACTIVE }},
		"other streams change nothing in the first": {
			edited("m=audio", "m=video 9 RTP/AVP 96\r\nc=IN IP4 192.0.2.9\r\na=key-mgmt:x\r\nm=audio", "m=app",
				"m=audio 7 RTP/AVP 8\r\na=recvonly\r\nm=app"),
			func(m *model.Media) {
				m.Layout = []string{"video 0 RTP/AVP 96", "audio", "audio 0 RTP/AVP 8", "floor"}
				m.OtherAudio = []*model.OtherAudio{{Line: 2, Audio: &model.Audio{
					Address: "192.0.2.4", Port: 7, Profile: "RTP/AVP", Direction: model.Direction_RECVONLY,
					Formats: []*model.Format{{PayloadType: 8, Name: "PCMA", ClockRate: 8000}},
				}}}
			}},
		"a refused stream with no format": {edited("m=audio", "m=video 0 RTP/AVP\r\nm=audio"),
			func(m *model.Media) { m.Layout = []string{"video 0 RTP/AVP 0", "audio", "floor"} }},
		"keying": {edited("t=0 0", "t=0 0\r\na=key-mgmt:mikey QQ==", "i=speech", "a=crypto:1 SUITE inline:k"),
			func(m *model.Media) {
				m.Keying, m.Audio.Keying = []string{"mikey QQ=="}, []string{"crypto:1 SUITE inline:k"}
			}},
	} {
		t.Run(name, func(t *testing.T) {
			want := tidyMedia()
			c.change(want)
			requireParses(t, want, c.data)
		})
	}
}

func TestParseRefuses(t *testing.T) {
	var manyFormats string
	for i := range maxFormats + 1 {
		manyFormats += fmt.Sprint(" ", i)
	}
	for _, c := range []struct {
		data []byte
		want error
	}{
		{nil, errVersion},
		{edited("v=0", "v=1"), errVersion},
		{edited("s=-", "hello"), errNotAField},
		{edited("c=IN IP4 192.0.2.4", "c=IN IP4"), errConnection},
		{edited("c=IN IP4 192.0.2.4\r\n", ""), errNoConnection},
		{edited(" 99 0\r", "\r"), errMediaLine},
		{edited("5004", "65536"), errPort},
		{edited(" 99 0\r", " 128\r"), errPayloadType},
		{edited("AMR-WB/16000/1", "AMR-WB"), errRTPMap},
		{edited("max-red=0", "x\ra=inactive"), errNotText},
		{edited("AMR-WB", "\xff"), errNotText},
		{edited("udp MCPTT", "udp \x00x"), errNotText},
		{edited(" 99 0\r", manyFormats+"\r"), errTooManyFormats},
		{edited("i=speech", strings.Repeat("a=crypto:1\r\n", maxKeying+1)), errTooMuchKeying},
		{edited("i=speech", strings.Repeat("m=text 0 udp x\r\n", maxStreams)), errTooManyStreams},
		{edited("s=-", "s="+strings.Repeat("x", maxSize)), errTooLarge},
	} {
		_, err := Parse(c.data)
		require.ErrorIs(t, err, c.want)
	}
	_, err := Parse(edited("5004", "x"))
	require.EqualError(t, err, "SDP line 6: the port is not a number from 0 to 65535")
}

func TestRoundTrip(t *testing.T) {
	address := rapid.SampledFrom([]string{"", "192.0.2.1", "198.51.100.7", "2001:db8::7"})
	port, flag, word := rapid.Uint32Range(1, 65535), rapid.Bool(), rapid.StringMatching(`[A-Za-z0-9=;.-]{1,20}`)
	format := rapid.Custom(func(t *rapid.T) *model.Format {
		return &model.Format{
			PayloadType: rapid.Uint32Max(127).Draw(t, "type"), Name: word.Draw(t, "name"), ClockRate: rapid.Uint32Min(1).Draw(t, "rate"),
			Channels: rapid.Uint32Max(2).Draw(t, "channels"), Fmtp: rapid.OneOf(rapid.Just(""), word).Draw(t, "fmtp"),
		}
	})
	rapid.Check(t, func(t *rapid.T) {
		m := &model.Media{
			Layout: rapid.Permutation([]string{"audio", "floor", "video 0 RTP/AVP 31"}).Draw(t, "layout"),
			Keying: rapid.SliceOfN(word, 0, 2).Draw(t, "keying"),
			Audio: &model.Audio{
				Address: address.Draw(t, "address"), Port: port.Draw(t, "port"), Profile: rapid.SampledFrom(profiles).Draw(t, "profile"),
				Formats:   rapid.SliceOfNDistinct(format, 1, 8, (*model.Format).GetPayloadType).Draw(t, "formats"),
				Direction: model.Direction(rapid.Int32Range(0, 3).Draw(t, "direction")), Ssrc: rapid.Uint32().Draw(t, "ssrc"),
				RtcpPort: rapid.Uint32Max(65535).Draw(t, "rtcp"), RtcpMux: flag.Draw(t, "mux"), Ptime: rapid.Uint32Max(200).Draw(t, "ptime"),
				Keying: []string{"crypto:" + word.Draw(t, "crypto")},
			},
			Floor: &model.FloorChannel{
				Address: address.Draw(t, "address"), Port: port.Draw(t, "port"), Queueing: flag.Draw(t, "queueing"),
				Priority: rapid.Ptr(rapid.Uint32Max(255), true).Draw(t, "priority"), ImplicitRequest: flag.Draw(t, "implicit"),
				Granted: flag.Draw(t, "granted"), Ssrc: rapid.Uint32().Draw(t, "ssrc"), FloorSsrc: rapid.Uint32().Draw(t, "floor ssrc"),
				NoFloorControl: flag.Draw(t, "no floor control"),
			},
		}
		requireParses(t, m, Append(nil, m))
	})
}

func FuzzParse(f *testing.F) {
	f.Add(edited())
	f.Add(edited("i=speech", "a=crypto:1 x\nc=IN IP6 ::1\nm=video 1 RTP/AVP 96"))
	f.Fuzz(func(t *testing.T, data []byte) {
		m, err := Parse(data)
		if err != nil || len(m.Layout) == 0 || len(data) > maxSize/2 {
			return
		}
		written := Append(nil, m)
		require.True(t, isText(strings.ReplaceAll(string(written), "\r\n", "")))
		requireParses(t, m, written)
	})
}

func BenchmarkParse(b *testing.B) {
	b.ReportAllocs()
	for data := edited(); b.Loop(); {
		_, _ = Parse(data)
	}
}
