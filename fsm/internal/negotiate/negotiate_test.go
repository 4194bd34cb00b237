package negotiate

import (
	"bytes"
	"fmt"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"holdfast/internal/codec/payload"
	"holdfast/internal/codec/sdes"
	"holdfast/internal/codec/sdp"
	"holdfast/internal/model"
)

// relay transcodes all but what it lacks.
type relay struct{ lacks payload.Codec }

func (relay) PerLegMedia() bool            { return true }
func (relay) SecretBytes(count int) []byte { return bytes.Repeat([]byte{'o'}, count) }

func (r relay) WhyNotTranscoded(c payload.Codec) string {
	if c == payload.Other || c == r.lacks {
		return "install it"
	}
	return ""
}

var (
	allCodecs    = []string{"AMR-WB", "EVS", "AMR", "opus", "G722", "PCMA", "PCMU"}
	usual        = Rules{Codecs: allCodecs, Support: relay{}}
	noAMRWB      = Rules{Codecs: allCodecs, Support: relay{payload.AMRWB}}
	firstRelease = Rules{Codecs: allCodecs}
	required     = Rules{Codecs: allCodecs, Support: relay{}, Encryption: model.MediaEncryption_ENCRYPTION_REQUIRED}
	off          = Rules{Codecs: allCodecs, Support: relay{}, Encryption: model.MediaEncryption_ENCRYPTION_OFF}
	theirKey     = sdes.Crypto{Tag: 5, Suite: sdes.AES128CM80, Key: strings.Repeat("t", 30)}.Text()
)

// parse reads streams such as "AVP 0 96=AMR-WB/16000;octet-align=1 key", with | between them.
func parse(t *testing.T, streams string) *model.Media {
	text := "v=0\nc=IN IP4 192.0.2.1\n"
	for stream := range strings.SplitSeq(streams, "|") {
		words := strings.Fields(stream)
		line, attributes := "m=audio 4000 RTP/"+words[0], ""
		for _, word := range words[1:] {
			number, format, _ := strings.Cut(word, "=")
			encoding, fmtp, _ := strings.Cut(format, ";")
			switch {
			case word == "key":
				attributes += "a=" + theirKey + "\n"
			case word == "sendonly":
				attributes += "a=sendonly\n"
			case format == "":
				line += " " + number
			default:
				line += " " + number
				attributes += fmt.Sprintf("a=rtpmap:%s %s\na=fmtp:%[1]s %[3]s\n", number, encoding, fmtp)
			}
		}
		text += line + "\n" + attributes
	}
	media, err := sdp.Parse([]byte(text))
	require.NoError(t, err)
	return media
}

// show is the inverse of parse, with no clock rates.
func show(media *model.Media) string {
	var streams []string
	for _, line := range media.Layout {
		if line != "audio" {
			streams = append(streams, "refused")
			continue
		}
		streams = append(streams, showAudio(media.Audio))
	}
	return strings.Join(streams, " | ")
}

func showAudio(audio *model.Audio) string {
	words := []string{strings.TrimPrefix(audio.Profile, "RTP/")}
	for _, f := range audio.Formats {
		words = append(words, strings.TrimSuffix(fmt.Sprintf("%d=%s;%s", f.PayloadType, f.Name, f.Fmtp), ";"))
	}
	return strings.Join(words, " ") + strings.Repeat(" key", len(audio.Keying))
}

const wb, events = "=AMR-WB/16000", "=telephone-event/"

func TestATelephoneCannotStartACallThatIsEncryptedFromEndToEnd(t *testing.T) {
	gateway := &model.Flow{Gateway: "pstn"}
	for _, rules := range []Rules{usual, required} {
		_, err := rules.Start(parse(t, "SAVP 0"), gateway)
		require.ErrorIs(t, err, errGatewayKeys)
	}
	offer := parse(t, "SAVP 0 key")
	offer.Keying = []string{"key-mgmt:mikey AA=="}
	taken, err := usual.Start(offer, gateway)
	require.NoError(t, err)
	require.False(t, taken.Audio.EndToEnd())
}

func TestWhatAJoinerIsAnswered(t *testing.T) {
	for name, c := range map[string]struct {
		rules             Rules
		call, offer, want string
	}{
		"the call's own format before a dearer one": {usual, "AVP 97" + wb, "AVP 0 98" + wb + ";octet-align=1 99" + wb, "AVP 99=AMR-WB"},
		"repacking before transcoding":              {usual, "AVP 97" + wb, "AVP 0 98" + wb + ";octet-align=1", "AVP 98=AMR-WB;octet-align=1"},
		"fewer modes than the call's":               {usual, "AVP 97" + wb, "AVP 98" + wb + ";mode-set=0,1", "AVP 98=AMR-WB;mode-set=0,1"},
		"the phone's first that converts":           {usual, "AVP 97" + wb, "AVP 18 9 0", "AVP 9=G722"},
		"events at another rate": {
			usual, "AVP 97" + wb, "AVP 97" + wb + " 101" + events + "8000", "AVP 97=AMR-WB 101=telephone-event",
		},
		"events at the codec's rate": {
			usual, "AVP 97" + wb, "AVP 97" + wb + " 100" + events + "8000 101" + events + "16000", "AVP 97=AMR-WB 101=telephone-event",
		},
		"a missing library":              {noAMRWB, "AVP 97" + wb, "AVP 0", "its AMR-WB cannot be transcoded to PCMU: install it"},
		"repacking needs no library":     {noAMRWB, "AVP 97" + wb, "AVP 98" + wb + ";octet-align=1", "AVP 98=AMR-WB;octet-align=1"},
		"a codec that is only relayed":   {usual, "AVP 96=EVS/16000", "AVP 0", "its EVS cannot be transcoded to PCMU"},
		"a codec that is not allowed":    {Rules{Codecs: []string{"PCMU"}, Support: relay{}}, "AVP 0", "AVP 8", "the system allows PCMU"},
		"EVS in another codec's call":    {usual, "AVP 0", "AVP 96=EVS/16000", "it has PCMU, and EVS cannot be transcoded"},
		"a packing that is only relayed": {usual, "AVP 97" + wb, "AVP 97" + wb + ";crc=1", "without crc"},
		"SDES":                           {usual, "AVP 0", "SAVP 0 key", "SAVP 0=PCMU key"},
		"SDES if we can":                 {usual, "AVP 0", "AVP 0 key", "AVP 0=PCMU key"},
		"SDES if we can, and it is off":  {off, "AVP 0", "AVP 0 key", "AVP 0=PCMU"},
		"SDES, and it is off":            {off, "AVP 0", "SAVP 0 key", "media_encryption is off"},
		"two streams":                    {usual, "AVP 0", "AVP 0 | SAVP 0 key", "refused | SAVP 0=PCMU key"},
		"two streams, and it is off":     {off, "AVP 0", "SAVP 0 key | AVP 0", "refused | AVP 0=PCMU"},
		"clear voice, and required":      {required, "AVP 0", "AVP 0", "the SDP has no SRTP"},
		"keys in the clear":              {required, "AVP 0", "SAVP 0 key", "SRTP keys need SIP over TLS"},
		"end to end, another number":     {usual, "SAVP 97" + wb, "SAVP 100" + wb, "SAVP 97=AMR-WB"},
		"end to end, another packing":    {usual, "SAVP 97" + wb, "SAVP 97" + wb + ";octet-align=1", "it needs exactly its own AMR-WB"},
		"SDES in an end-to-end call":     {usual, "SAVP 0", "SAVP 0 key", "the call is encrypted from end to end"},
		"SRTP with no key":               {usual, "AVP 0", "SAVP 0", "RTP/SAVP needs a=crypto"},
		"beside the first release":       {firstRelease, "AVP 97" + wb, "AVP 97" + wb + ";mode-set=0,1", "until all nodes are upgraded"},
		"any mode, beside the first release": {
			firstRelease, "AVP 97" + wb + ";mode-set=0,1", "AVP 98" + wb + ";octet-align=0", "AVP 98=AMR-WB;octet-align=0;mode-set=0,1",
		},
	} {
		call, offer := Template(parse(t, c.call).Audio), parse(t, c.offer)
		before := offer.CloneVT()
		taken, err := c.rules.Join(call, offer, nil, &model.Flow{})
		assert.True(t, before.EqualVT(offer), "%s: the offer was changed", name)
		if err != nil {
			assert.ErrorContains(t, err, c.want, name)
			continue
		}
		answer := Mirror(taken, call.Formats[0])
		assert.Equal(t, c.want, show(answer), name)
		assert.NotContains(t, answer.Audio.Keying, theirKey, name)
	}
}

func TestAnOfferHasAllThatCanBeConvertedUnderFreeNumbers(t *testing.T) {
	call := parse(t, "AVP 116=opus/48000/2 101"+events+"48000").Audio
	assert.Equal(t, "AVP 116=opus 127=AMR-WB 117=AMR-WB;octet-align=1 9=G722 8=PCMA 0=PCMU 119=AMR 120=AMR;octet-align=1 "+
		"101=telephone-event 126=telephone-event 122=telephone-event", showAudio(usual.Widen(call, call)))
	call = parse(t, "AVP 97"+wb).Audio
	assert.Equal(t, "AVP 97=AMR-WB 117=AMR-WB;octet-align=1 122=telephone-event", showAudio(noAMRWB.Widen(call, call)))
	assert.Equal(t, "AVP 97=AMR-WB 122=telephone-event", showAudio(firstRelease.Widen(call, call)))
}

func TestAnAnswerKeepsTheNumbersOfBothDirections(t *testing.T) {
	offer := parse(t, "AVP 111=opus/48000/2 0 98=EVS/16000").Audio
	answer, err := usual.TakeAnswer(offer, offer, parse(t, "AVP 96=opus/48000/2 0 18 sendonly"), false)
	require.NoError(t, err)
	assert.Equal(t, "AVP 96=opus 0=PCMU", show(answer.Media))
	assert.False(t, answer.Ambiguous)
	next := Mirror(answer.Media, offer.Formats[0])
	assert.Equal(t, "AVP 111=opus", show(next))
	assert.Equal(t, model.Direction_RECVONLY, next.Audio.Direction)
	assert.Equal(t, model.Direction_SENDRECV, AsOffer(next).Audio.Direction)

	answer, err = usual.TakeAnswer(offer, offer, parse(t, "AVP 98=EVS/16000 0"), false)
	require.NoError(t, err)
	assert.Equal(t, "AVP 98=EVS", show(answer.Media))
	assert.True(t, answer.Ambiguous, "it may send PCMU, which cannot be made into EVS")
}

func TestAnAnswerMustTakeAKeyThatWasOffered(t *testing.T) {
	call := parse(t, "AVP 0").Audio
	offer := required.Widen(call, call)
	OfferKeys(offer, required.NewKeys())
	_, err := required.TakeAnswer(call, offer, parse(t, "SAVP 0 key"), true)
	assert.ErrorIs(t, err, errUnofferedKey)
	_, err = required.TakeAnswer(call, offer, parse(t, "AVP 0"), true)
	assert.ErrorIs(t, err, errClearVoice)
}
