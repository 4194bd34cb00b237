package shard

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"holdfast/internal/codec/floormsg"
	"holdfast/internal/model"
	"holdfast/media"
)

// Bob's radio is broken: on any leg of its own it sends any request or response, with
// any body, in any order. The call that Ann and Dee have with each other must not notice.
func TestABrokenClientHarmsNoOtherCall(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		s := newSim(t, 1)
		s.play("bob affiliate chat crew & eve affiliate chat crew & tim affiliate crew; ann call dee talk; bob is deaf & eve will ring")
		before, bob := s.state(), s.radios["bob"]
		for range rapid.IntRange(1, 40).Draw(t, "messages") {
			var legs []*model.Dialog
			for _, d := range s.stored().Dialogs {
				if d.User == bob.user {
					legs = append(legs, d)
				}
			}
			switch kind := rapid.IntRange(0, 9).Draw(t, "kind"); {
			case kind == 0:
				s.do("eve", "will", []string{rapid.SampledFrom([]string{"ring", "answer", "promise", "decline"}).Draw(t, "eve")})
			case kind < 3 || len(legs) == 0:
				bob.send(anyFirstRequest(t, bob), s.leader)
			case kind == 3:
				event := media.Event{Kind: media.EventKind(rapid.IntRange(0, int(media.Crowded)).Draw(t, "event")),
					Leg: rapid.SampledFrom(legs).Draw(t, "leg").Id, Digit: '*'}
				event.Message.Type = floormsg.Type(rapid.IntRange(0, 10).Draw(t, "floor message"))
				s.core.onMediaEvent(&event, s.now)
			default:
				bob.send(anyMessageOn(t, bob, rapid.SampledFrom(legs).Draw(t, "leg")), s.leader)
			}
			s.run(rapid.SampledFrom([]int64{1, 10, 300, 3000}).Draw(t, "pause"))
		}
		require.Contains(t, s.state(), before)
		s.run(40 * model.Minute) // Longer than a session timer.
		s.checkNothingLeaks()
	})
}

func anyFirstRequest(t *rapid.T, r *simRadio) *model.Message {
	d := r.newDialog("", rapid.SampledFrom([]string{"", "", id("chat"), id("crew"), id("nothing")}).Draw(t, "group"))
	msg := anyContent(t, r, d, rapid.SampledFrom([]string{"INVITE", "INVITE", "INVITE", "MESSAGE", "SUBSCRIBE"}).Draw(t, "method"))
	if msg.Method == "MESSAGE" && msg.Body.Info == nil {
		msg.Body.Info = &model.Info{} // The edge passes on no other.
	}
	if callees := rapid.SampledFrom([]string{"", "eve", "bob", "eve bob"}).Draw(t, "callees"); callees != "" {
		msg.Body.Recipients = &model.ResourceList{}
		for name := range strings.FieldsSeq(callees) {
			msg.Body.Recipients.Uris = append(msg.Body.Recipients.Uris, id(name))
		}
	}
	r.timer, r.correctable = rapid.Bool().Draw(t, "timer"), rapid.Bool().Draw(t, "correctable")
	return r.head(d, msg)
}

func anyMessageOn(t *rapid.T, r *simRadio, leg *model.Dialog) *model.Message {
	d := &simDialog{callID: leg.CallId, tag: leg.RemoteTag, leg: leg.Id, port: 9000}
	methods := []string{"INVITE", "INVITE", "ACK", "ACK", "BYE", "CANCEL", "UPDATE", "PRACK", "INFO", "OPTIONS", "SUBSCRIBE", "NOTIFY",
		"MESSAGE"}
	msg := anyContent(t, r, d, rapid.SampledFrom(methods).Draw(t, "method"))
	msg.Cseq = leg.GetRemoteCseq() + rapid.Uint32Range(0, 1).Draw(t, "step")
	if rapid.Bool().Draw(t, "response") {
		msg.Status = rapid.SampledFrom([]uint32{100, 180, 183, 200, 200, 200, 302, 408, 415, 422, 481, 491, 500, 603}).Draw(t, "status")
		msg.Cseq, msg.Unconfirmed = leg.LocalCseq, rapid.Bool().Draw(t, "unconfirmed")
	}
	r.head(d, msg)
	if msg.Method == "CANCEL" && leg.Incoming != nil {
		msg.Transaction = leg.Incoming.Transaction
	}
	return msg
}

func anyContent(t *rapid.T, r *simRadio, d *simDialog, method string) *model.Message {
	words := []string{"emergency", "no-emergency", "peril", "no-peril", "alert", "no-alert", "broadcast", "talk", "bare", "of-ann"}
	msg := r.buildRequest(d, "INVITE", rapid.SliceOfN(rapid.SampledFrom(words), 0, 2).Draw(t, "plea"))
	msg.Method, msg.Expires = method, new(rapid.Uint32Range(0, 100).Draw(t, "expires"))
	switch sdp := msg.Body.Media; rapid.IntRange(-8, 8).Draw(t, "flaw") {
	case 1:
		msg.Body.Media = nil
	case 2:
		msg.Body.Info = nil
	case 3:
		sdp.Audio = nil
	case 4:
		sdp.Floor = nil
	case 5:
		sdp.Audio.Formats[0].Name = "PCMU"
	case 6:
		sdp.Audio.Address, sdp.Audio.Direction = "", model.Direction_INACTIVE
	case 7:
		sdp.Audio.Profile, sdp.Keying = "RTP/SAVP", []string{"mikey k"}
	case 8:
		msg.Body.Info.SessionType = model.FirstToAnswer
	}
	return msg
}
