package shard

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"holdfast/internal/codec/body"
	"holdfast/internal/codec/floormsg"
	"holdfast/internal/codec/sds"
	"holdfast/internal/directory"
	"holdfast/internal/model"
	"holdfast/internal/operator/provision"
	"holdfast/media"
)

// newMessageSim lets Dee ask anything of a radio, and keeps a message for less time than checkNothingLeaks waits.
func newMessageSim(t require.TestingT, seed uint64) *sim {
	const more = `
settings: {private_max_talk_time: 10m, message_lifetime: 8m}
roles: {dispatcher: {allow: [all, remote-call], floor_priority: 200}}
`
	s := newSim(t, seed)
	_, _, err := s.directory.Update(context.Background(), directory.Update{
		Edit: provision.File("", []byte(more), nil, false), Progress: func(string) {},
	})
	require.NoError(t, err)
	return s
}

func headerOf(text string) (h sds.Header) {
	copy(h.Message[:], text)
	return h
}

// doMessage carries out the verbs of short data and remote control, and reports whether it was one.
func (r *simRadio) doMessage(verb string, args []string) bool {
	msg := &model.Message{Method: "MESSAGE"}
	switch verb {
	case "texts":
		isGroup := r.sim.directory.Group(id(args[0])) != nil
		signalling := sds.Signalling{Header: headerOf(args[1]), WantsRead: true}
		msg.ShortData, msg.Body = true, sds.Body(id(args[0]), isGroup, signalling, sds.TextPayload(args[1]))
		msg.Group = msg.Body.DataInfo.RequestUri
	case "reads":
		n := sds.Notification{Header: headerOf(args[1]), Disposition: sds.Read}
		msg.ShortData, msg.Body = true, &model.Body{Others: []*model.Part{{ContentType: sds.SignallingType, Content: n.Bytes()}}}
	case "asks":
		msg.Body = &model.Body{Info: &model.Info{RequestType: model.Remote(args[1]).Request(), RequestUri: id("crew"), CalledParty: id("ann")}}
	case "responds":
		msg.Body = &model.Body{Info: &model.Info{ResponseType: model.Remote(args[1]).Response()}}
	case "revokes":
		r.revoke(r.call(), id(args[0]), 4)
		return true
	case "deregisters":
		unbind := func(reg *model.Registration) { reg.Bindings = nil }
		require.NoError(r.sim.t, r.sim.directory.EditRegistration(context.Background(), r.user, unbind))
		return true
	case "returns":
		r.register(r.sim.living()[0])
		return true
	default:
		return false
	}
	if msg.Group == "" {
		msg.Body.Recipients = &model.ResourceList{Uris: []string{id(args[0])}}
	}
	r.request(r.newDialog("", ""), msg, r.note)
	return true
}

// revoke asks until the user no longer talks.
func (r *simRadio) revoke(d *simDialog, talker string, tries int) {
	if d.talker == talker && tries > 0 {
		request := floormsg.Message{Type: floormsg.RevokeRequest, Has: floormsg.HasUser, User: talker}
		r.toRelay(d, media.Event{Kind: media.FloorMessage, Message: request})
		r.sim.after(500, func() { r.revoke(d, talker, tries-1) })
	}
}

// noteMessage keeps each stored message once, as a radio does that knows a repetition by its ID.
func (r *simRadio) noteMessage(content *model.Body) {
	note := content.Info.GetRequestType() + content.Info.GetResponseType()
	if part := body.Other(content, sds.PayloadType); part != nil {
		payload, _ := sds.ParsePayload(part.Content)
		note = payload.Text()
	} else if n, err := sds.ParseNotification(body.Other(content, sds.SignallingType).GetContent()); err == nil {
		note = "read-by-" + nameOf(n.Sender)
	}
	if note != "" && !slices.Contains(r.inbox, note) {
		r.inbox = append(r.inbox, note)
	}
}

func (s *sim) inboxes() string {
	var parts []string
	for _, name := range slices.Sorted(maps.Keys(s.radios)) {
		if inbox := s.radios[name].inbox; len(inbox) > 0 {
			parts = append(parts, name+": "+strings.Join(inbox, " "))
		}
	}
	return strings.Join(parts, ", ")
}

func (s *sim) countEvents(kind model.AuditEvent_Kind) (count int) {
	for _, chunk := range s.stored().Chunks {
		for _, e := range chunk.Events {
			if e.Kind == kind {
				count++
			}
		}
	}
	return count
}

var messageFlows = []struct{ name, given, when, answers, inboxes, state string }{
	{"a text goes to a user", "", "dee texts bob hi", "dee 202", "bob: hi", ""},
	{"texts to a group keep their order", crew, "dee texts crew one; dee texts crew two", "dee 202 202", "ann: one two, bob: one two", ""},
	{"a text waits for a radio", "bob deregisters", "dee texts bob one; dee texts bob two; bob returns", "dee 202 202", "bob: one two", ""},
	{"a text is read", crew + "; dee texts crew hi", "ann reads dee hi; bob reads dee hi", "ann 202, bob 202",
		"ann: hi, bob: hi, dee: read-by-ann read-by-bob", ""},
	{"a text is refused", "", "ann texts bob hi", "ann 403", "", ""},
	{"a group call is asked for", crew, "dee asks bob remotely-initiated-group-call; bob responds dee remotely-initiated-group-call",
		"bob 200, dee 200", "bob: remotely-initiated-group-call-request, dee: remotely-initiated-group-call-response", ""},
	{"a private call is asked for", "", "dee asks bob remotely-initiated-private-call", "dee 200",
		"bob: remotely-initiated-private-call-request", ""},
	{"another group is selected", "", "dee asks ann group-selection-change", "dee 200", "ann: group-selection-change-request", ""},
	{"a call-back is asked for and cancelled", "", "dee asks ann private-call-call-back; dee asks ann private-call-call-back-cancel",
		"dee 200 200", "ann: private-call-call-back-request private-call-call-back-cancel-request", ""},
	{"the floor is revoked", threeInChat + "; bob press", "dee revokes bob", "", "", "chat: ann bob dee"},
	{"the floor is not revoked without the right", threeInChat + "; bob press", "ann revokes bob", "", "", "chat: ann bob dee, bob talks"},
	{"an emergency's floor is not revoked", threeInChat + "; ann reinvite emergency talk", "dee revokes ann", "", "",
		"emergency ann | chat: ann bob dee tim, ann talks"},
}

func TestAnyNodeMayDieAfterAnyStepOfAMessage(t *testing.T) {
	for _, flow := range messageFlows {
		t.Run(flow.name, func(t *testing.T) {
			t.Parallel()
			play := func(victim, atStep int) (steps int) {
				s := newMessageSim(t, 1)
				s.play(flow.given)
				for _, r := range s.radios {
					r.statuses = nil
				}
				s.onStep = func() {
					steps++
					if steps == atStep {
						s.kill(s.nodes[victim])
					}
				}
				s.play(flow.when)
				s.onStep = func() {}
				s.run(40 * model.Second)
				s.logf("--- n%d died at step %d", victim, atStep)
				require.Equal(t, flow.answers, s.answers(), "%v", s)
				require.Equal(t, flow.inboxes, s.inboxes(), "%v", s)
				require.Equal(t, flow.state, s.state(), "%v", s)
				s.checkAgreement()
				s.checkNothingLeaks()
				s.checkAuditLog()
				require.Equal(t, s.countEvents(model.AuditEvent_MESSAGE_SENT), s.countEvents(model.AuditEvent_MESSAGE_DELIVERED), "%v", s)
				require.Zero(t, s.countEvents(model.AuditEvent_MESSAGE_UNDELIVERED), "%v", s)
				return steps
			}
			steps := play(0, 0)
			require.NotZero(t, steps)
			for step := range steps {
				for victim := range 3 {
					play(victim, step+1)
				}
			}
		})
	}
}

func TestATextOfAnIsolatedShardOutlastsAnyFaultOfItsMerge(t *testing.T) {
	play := func(fault, atStep int) (steps int) {
		s := newMessageSim(t, 1)
		island := s.addIsland(s.nodes[0])
		s.play(deeOnIsland + "; " + allFollow)
		island.cut()
		s.play("dee texts crew hi")
		require.Equal(t, "ann: hi, eve: hi", s.inboxes())
		s.onStep = func() {
			steps++
			if steps == atStep {
				mergeFaults[fault].strike(island)
			}
		}
		island.heal()
		s.run(5 * model.Second)
		s.onStep = func() {}
		s.run(45 * model.Second)
		s.play("ann reads dee hi")
		require.Equal(t, "ann: hi, bob: hi, dee: read-by-ann, eve: hi", s.inboxes(), "%s at step %d\n%v", mergeFaults[fault].name, atStep, s)
		island.checkTheEnd()
		return steps
	}
	for step := range play(0, 0) {
		for fault := range mergeFaults {
			play(fault, step+1)
		}
	}
}

// Radios come and go, and the network loses, repeats and reorders, while nodes die.
func TestEveryAcceptedTextReachesEveryMemberInOneOrder(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		s := newMessageSim(t, rapid.Uint64().Draw(t, "seed"))
		s.play(crew)
		s.loss, s.repeats, s.jitter = rapid.SampledFrom([]float64{0, 0.2}).Draw(t, "loss"), 0.1, 50
		texts := rapid.IntRange(1, 12).Draw(t, "texts")
		for i := range texts {
			s.do("dee", "texts", []string{"crew", fmt.Sprint("text", i)})
			if verb := rapid.SampledFrom([]string{"", "deregisters", "returns"}).Draw(t, "Bob"); verb != "" {
				s.do("bob", verb, nil)
			}
			s.run(rapid.SampledFrom([]int64{0, 3, 30, 700, 5000}).Draw(t, "pause"))
			if victim := rapid.IntRange(-3, 2).Draw(t, "victim"); victim >= 0 {
				s.startAll()
				s.kill(s.nodes[victim])
			}
		}
		s.loss = 0
		s.play("bob returns; wait minute; wait minute")
		require.Equal(t, "dee"+strings.Repeat(" 202", texts), s.answers(), "%v", s)
		require.Len(t, s.radios["ann"].inbox, texts, "%v", s)
		require.Equal(t, s.radios["ann"].inbox, s.radios["bob"].inbox, "%v", s)
		s.checkNothingLeaks()
	})
}
