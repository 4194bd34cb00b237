package negotiate

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"

	"holdfast/internal/model"
)

// offer reads formats such as "AMR-WB;octet-align=1". Every one has the clock rate 16000.
func offer(formats ...string) *model.Media {
	media := &model.Media{Audio: &model.Audio{Profile: "RTP/AVP"}}
	for _, text := range formats {
		name, fmtp, _ := strings.Cut(text, ";")
		media.Audio.Formats = append(media.Audio.Formats, &model.Format{Name: name, Fmtp: fmtp, ClockRate: 16000})
	}
	return media
}

func TestWhichOffersMatchACallsCodec(t *testing.T) {
	srtp := offer("AMR-WB")
	srtp.Audio.Profile = "RTP/SAVP"
	for name, c := range map[string]struct{ call, offered, want *model.Media }{
		"one codec is kept, with its DTMF": {offer("AMR-WB"), offer("EVS", "telephone-event", "amr-wb"), offer("amr-wb", "telephone-event")},
		"the other alignment":              {offer("AMR-WB"), offer("AMR-WB;octet-align=1"), nil},
		"the default, spelled out":         {offer("AMR-WB"), offer("AMR-WB;octet-align=0"), offer("AMR-WB;octet-align=0")},
		"fewer modes than the call's":      {offer("AMR-WB"), offer("AMR-WB;mode-set=0,1"), nil},
		"any mode":                         {offer("AMR-WB;mode-set=0,1"), offer("AMR-WB"), offer("AMR-WB")},
		"SRTP in a plain call":             {offer("AMR-WB"), srtp, nil},
		"no SDP":                           {offer("AMR-WB"), nil, nil},
	} {
		before := c.offered.CloneVT()
		assert.True(t, c.want.EqualVT(MatchCodec(c.call.Audio, c.offered)), name)
		assert.True(t, before.EqualVT(c.offered), "%s: the offer was changed", name)
	}
}

func TestAnAnswerHasTheCallsModesAndTheOppositeDirection(t *testing.T) {
	theirs := offer("AMR-WB;octet-align=1")
	theirs.Audio.Direction = model.Direction_SENDONLY
	ours := Mirror(theirs, offer("AMR-WB;mode-set=0, 1").Audio.Formats[0])
	assert.Equal(t, "octet-align=1;mode-set=0,1", ours.Audio.Formats[0].Fmtp)
	assert.Equal(t, model.Direction_RECVONLY, ours.Audio.Direction)
	assert.Equal(t, "octet-align=1", theirs.Audio.Formats[0].Fmtp)
}
