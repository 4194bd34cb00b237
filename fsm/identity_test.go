package fsm

import (
	"testing"

	"github.com/stretchr/testify/require"

	"holdfast/internal/call"
	"holdfast/internal/codec/payload"
	"holdfast/internal/model"
)

func TestAPrivateCallNamesItsCallee(t *testing.T) {
	s := newStage(t)
	s.play("ann call dee")
	require.Equal(t, id("dee"), last[call.Invite](s).Content.Body.Info.CalledParty)
	for _, raiser := range []string{"ann", "dee"} {
		s := newStage(t)
		s.play("ann call dee; dee answers; " + raiser + " reinvite emergency=true")
		require.Equal(t, id("dee"), last[call.Reinvite](s).Content.Body.Info.CalledParty)
	}
	s.play("bob affiliate crew; ann affiliate crew; ann join crew")
	require.Empty(t, last[call.Invite](s).Content.Body.Info.CalledParty)
}

func TestAnInviteWithSDPAloneStillNamesTheCaller(t *testing.T) {
	for script, caller := range map[string]string{
		"ann call dee; dee fails 415":                                          "ann",
		"ann affiliate crew; bob affiliate crew; ann join crew; bob fails 415": "crew",
		"dee affiliate fire@y; dee is-invited fire@y; dee fails 415":           "fire@y",
	} {
		s := newStage(t)
		s.play(script)
		content := last[call.Invite](s).Content
		require.Nil(t, content.Body.Info)
		require.Equal(t, id(caller), content.Caller)
	}
}

func TestARefusalThatMayBeOfTheBodyGetsOneMoreTry(t *testing.T) {
	const (
		raised = "bob affiliate chat; ann join chat emergency=true"
		told   = "by=ann emergency=true"
	)
	playRows(t, []row{
		{"with SDP alone", "ann call dee", "dee fails 500 plainly", "dee INVITE", "call ann"},
		{"and only one", "ann call dee; dee fails 500 plainly", "dee fails 488 plainly", "ann 488", ""},
		{"a phone is told no more", raised + "; bob fails 500 plainly", "bob answers floor=none", "", "emergency ann, call ann bob"},
		{"an MCPTT client that answers it is told what it has missed", raised + "; bob fails 500 plainly", "bob answers client=mcptt",
			"bob re-INVITE " + told + " rph=emergency", "emergency ann, call ann bob"},
		{"as is one that declines it", raised + "; bob fails 500 plainly", "bob fails 486", "bob MESSAGE " + told, "emergency ann, call ann"},
		{"and one in a partner's group", "dee affiliate fire@y; dee is-invited fire@y as=pat@y emergency=true; dee fails 500 plainly",
			"dee answers client=mcptt", "fire@y 200, dee re-INVITE by=pat@y emergency=true rph=emergency", ""},
	})
}

func TestPrivacy(t *testing.T) {
	const crew = "ann affiliate crew; bob affiliate crew; ann join crew"
	for script, anonymous := range map[string]bool{
		"ann join chat":                                         false,
		"ann join chat privacy=id":                              true,
		"ann join chat privacy=id; ann reinvite":                true,
		"ann join chat privacy=id; ann reinvite emergency=true": false,
		crew + "; bob answers privacy=id":                       true,
	} {
		s := newStage(t)
		s.play(script)
		require.Equal(t, anonymous, last[call.AddMediaLeg](s).Anonymous, script)
	}
	for script, anonymous := range map[string]bool{
		"ann call dee":                           false,
		"ann call dee privacy=id":                true,
		"ann call dee privacy=id emergency=true": false,
		crew + " privacy=id":                     false,
		"dee join fire@y privacy=id":             true,
	} {
		s := newStage(t)
		s.play(script)
		require.Equal(t, anonymous, last[call.Invite](s).Content.Anonymous, script)
	}
	s := newStage(t)
	s.play("dee affiliate fire@y; dee is-invited fire@y; dee answers privacy=id")
	require.True(t, last[call.Accept](s).Content.Anonymous)
}

func TestAConferenceNotifyHasAnInfoIfItsSubscribeHad(t *testing.T) {
	s := newStage(t)
	s.play("ann join chat; ann watch call")
	require.True(t, last[call.Notify](s).Content.Body.Info.EqualVT(&model.Info{RequestUri: id("ann"), CallingGroup: id("chat")}))

	s.step(call.Requested{Leg: s.NewID(0), Request: &model.Message{Method: "SUBSCRIBE", User: id("ann"), Session: s.session()}})
	body := last[call.Notify](s).Content.Body
	require.Nil(t, body.Info)
	require.Equal(t, []string{id("ann")}, body.Conference.Connected)
}

func TestADeaffiliationNamesItsUser(t *testing.T) {
	s := newStage(t)
	s.play("dee affiliate fire@y")
	require.Empty(t, last[call.Publish](s).Content.Body.Presence.Unlisted)
	s.play("dee affiliate")
	require.Equal(t, []string{id("dee")}, last[call.Publish](s).Content.Body.Presence.Unlisted)
}

// encryptingStage can end SRTP at each leg, as a cluster of version 2 can.
type encryptingStage struct{ *stage }

func (encryptingStage) PerLegMedia() bool                     { return true }
func (encryptingStage) WhyNotTranscoded(payload.Codec) string { return "" }
func (encryptingStage) SecretBytes(count int) []byte          { return make([]byte, count) }

func TestTheOtherProfileIsTriedBeforeTheInfoIsLeftOut(t *testing.T) {
	s := newStage(t)
	s.play("ann call dee")
	s.calls.env = encryptingStage{s}
	type form struct{ info, keys bool }
	for _, want := range []form{{true, true}, {false, false}, {false, true}} {
		s.step(call.Failed{Leg: s.legs[id("dee")], Response: &model.Message{Status: 488, Plain: true, Flow: &model.Flow{Tls: true}}})
		body := last[call.Invite](s).Content.Body
		require.Equal(t, want, form{body.Info != nil, body.Media.Audio.Keying != nil})
	}
	require.Equal(t, "ann 488", s.play("dee fails 488 plainly"))
}
