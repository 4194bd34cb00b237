package shard

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"holdfast/internal/model"
)

// Ann talks to the first leader, Bob and Dee to the other two nodes. Eve may raise an emergency but no alert; Tim may do nothing.
const (
	threeInChat    = "ann join chat; bob join chat; dee join chat; tim affiliate chat"
	inEmergency    = threeInChat + "; ann reinvite emergency alert"
	preestablished = "ann preestablish & bob preestablish & eve preestablish"
	crew           = "ann affiliate crew & bob affiliate crew & dee affiliate crew"
)

var flows = []struct{ name, given, when, answers, state string }{
	{"a private call is set up", "", "ann call bob talk", "ann 200", "private: ann bob, ann talks"},
	{"a private call is set up across two edges", "", "bob call dee", "bob 200", "private: bob dee"},
	{"a private call is declined", "bob will decline", "ann call bob", "ann 603", ""},
	{"a private call is cancelled", "bob will ring", "ann call bob; ann cancel", "ann 487", ""},
	{"a private call is never answered", "bob will ring", "ann call bob; wait minute", "ann 408", ""},
	{"a private call is ended", "ann call bob", "bob leave", "", ""},
	{"a private call is answered before its callee is reached", "bob will promise", "ann call bob talk", "ann 200",
		"private: ann bob, ann talks"},
	{"a private call is an emergency", "", "ann call dee emergency alert; dee reinvite no-emergency", "ann 200, dee 200", "private: ann dee"},
	{"the first to answer wins", "dee will ring & eve will decline", "ann call bob,dee,eve talk", "ann 200", "private: ann bob, ann talks"},
	{"nobody is the first to answer", "bob will decline & dee will decline", "ann call bob,dee", "ann 603", ""},
	{"a chat call is opened", "", "ann join chat talk", "ann 200", "chat: ann, ann talks"},
	{"a chat call is joined late", "ann join chat talk", "bob join chat", "bob 200", "chat: ann bob, ann talks"},
	{"a chat call is left", threeInChat, "ann leave; bob leave; dee leave", "", ""},
	{"the floor is granted", threeInChat, "bob press", "", "chat: ann bob dee, bob talks"},
	{"the floor is pre-empted", threeInChat + "; bob press", "dee press", "", "chat: ann bob dee, dee talks"},
	{"a prearranged call is set up", crew, "ann join crew talk", "ann 200", "crew: ann bob dee, ann talks"},
	{"a prearranged call finds nobody", crew + "; bob will decline & dee will decline", "ann join crew", "ann 480", ""},
	{"a member affiliates late", crew + "; ann join crew", "tim affiliate crew", "", "crew: ann bob dee tim"},
	{"a prearranged call ends with all but one", crew + "; ann join crew", "bob leave; dee leave", "", ""},
	{"a broadcast is set up", crew, "dee join crew broadcast talk", "dee 200", "crew: ann bob dee, dee talks"},
	{"a participant de-affiliates", threeInChat, "bob affiliate", "", "chat: ann dee"},

	{"a group without emergencies still takes the alert", "bob affiliate calm", "ann join calm emergency alert", "ann 403", "alert ann"},
	{"a group without emergencies refuses both", "bob affiliate calm", "eve join calm emergency alert", "eve 403", ""},
	{"a group without emergencies refuses one", "bob affiliate calm", "ann join calm emergency", "ann 403", ""},
	{"a user without the right stays in the call", threeInChat + "; tim join chat", "tim reinvite emergency", "tim 403",
		"chat: ann bob dee tim"},
	{"priority is corrected before the 200", "bob join chat; ann is correctable", "ann join chat emergency bare", "ann 200",
		"emergency ann | chat: ann bob"},
	{"priority is corrected in a call", threeInChat + "; bob is correctable", "bob reinvite emergency bare", "bob 200",
		"emergency bob | chat: ann bob dee tim"},
	{"priority is corrected after the 200", "bob join chat", "ann join chat emergency bare", "ann 200", "emergency ann | chat: ann bob"},
	{"an emergency opens the call", "bob affiliate chat", "ann join chat emergency talk", "ann 200",
		"emergency ann | chat: ann bob, ann talks"},
	{"an emergency opens a prearranged call", crew, "ann join crew emergency alert talk", "ann 200",
		"emergency ann | alert ann | crew: ann bob dee, ann talks"},
	{"an emergency pre-empts the talker", threeInChat + "; dee press", "ann reinvite emergency alert talk", "ann 200",
		"emergency ann | alert ann | chat: ann bob dee tim, ann talks"},
	{"a second member is in emergency", inEmergency, "bob reinvite emergency alert", "bob 200",
		"emergency ann bob | alert ann bob | chat: ann bob dee tim"},
	{"the call is allowed and the alert is not", "bob join chat", "eve join chat emergency alert", "eve 200", "emergency eve | chat: bob eve"},
	{"a refused cancellation ends the user's alert", inEmergency, "ann reinvite no-emergency no-alert", "ann 403",
		"emergency ann | chat: ann bob dee tim"},
	{"a refused cancellation changes nothing", inEmergency, "bob reinvite no-emergency", "bob 403",
		"emergency ann | alert ann | chat: ann bob dee tim"},
	{"the emergency is cancelled", inEmergency + "; tim leave", "dee reinvite no-emergency", "dee 200", "alert ann | chat: ann bob dee"},
	{"the emergency is cancelled by MESSAGE", inEmergency, "dee message chat no-emergency no-alert of-ann", "dee 200",
		"chat: ann bob dee tim"},
	{"TNG2 expires", inEmergency + "; ann leave & bob leave & dee leave & tim leave", "wait hour", "", "alert ann"},
	{"a joiner is told of the emergency", inEmergency, "eve join chat", "eve 200", "emergency ann | alert ann | chat: ann bob dee eve tim"},
	{"the next call is told of the emergency", "ann join chat emergency; ann leave", "eve join chat", "eve 200", "emergency ann | chat: eve"},
	{"imminent peril is raised", threeInChat, "bob reinvite peril", "bob 200", "imminent_peril | chat: ann bob dee tim"},
	{"an emergency overrides imminent peril", threeInChat + "; bob reinvite peril", "ann reinvite emergency", "ann 200",
		"emergency ann | chat: ann bob dee tim"},
	{"imminent peril yields to an emergency", inEmergency, "bob reinvite peril", "bob 200",
		"emergency ann | alert ann | chat: ann bob dee tim"},
	{"imminent peril is cancelled", threeInChat + "; bob reinvite peril", "dee reinvite no-peril", "dee 200", "chat: ann bob dee tim"},
	{"an alert is raised", crew, "ann message crew alert", "ann 200", "alert ann"},
	{"an alert reaches a later member", "ann message crew alert", "bob affiliate crew", "", "alert ann"},
	{"an alert is cancelled", crew + "; ann message crew alert", "ann message crew no-alert", "ann 200", ""},
	{"another's alert is cancelled", crew + "; ann message crew alert", "bob message crew no-alert of-ann; dee message crew no-alert of-ann",
		"bob 403, dee 200", ""},
	{"two raise at once", threeInChat, "ann reinvite emergency & bob reinvite emergency", "ann 200, bob 200",
		"emergency ann bob | chat: ann bob dee tim"},
	{"an emergency's codec is refused", "bob affiliate chat", "ann join chat emergency alert wrong-codec", "ann 488",
		"emergency ann | alert ann"},
	{"an unaffiliated member raises an emergency", "bob affiliate crew", "ann join crew emergency", "ann 200",
		"emergency ann | crew: ann bob"},
	{"a busy session raises an emergency in another group", preestablished + "; " + crew + "; ann refer chat", "ann refer crew emergency",
		"ann 486", "emergency ann | chat: ann"},
	{"a member never answers", threeInChat + "; bob is deaf", "ann reinvite emergency", "ann 200", "emergency ann | chat: ann bob dee tim"},
	{"a member declines the emergency call", "bob affiliate chat & bob will decline",
		"ann join chat emergency; dee message chat no-emergency", "ann 200, dee 200", "chat: ann"},

	{"a session is pre-established", "", "ann preestablish", "ann 200", ""},
	{"a REFER opens a chat call", preestablished, "ann refer chat talk", "ann 200", "chat: ann, ann talks"},
	{"a REFER joins late", preestablished + "; dee join chat talk", "ann refer chat", "ann 200", "chat: ann dee, dee talks"},
	{"a REFER starts a prearranged call", preestablished + "; " + crew, "ann refer crew talk", "ann 200", "crew: ann bob dee, ann talks"},
	{"a REFER makes a private call", preestablished, "ann refer dee talk", "ann 200", "private: ann dee, ann talks"},
	{"a REFER makes a first-to-answer call", preestablished + " & dee will ring", "ann refer bob,dee", "ann 200", "private: ann bob"},
	{"a referred call is declined", preestablished + " & dee will decline", "ann refer dee", "ann 200", ""},
	{"a REFER raises an emergency", preestablished + " & bob affiliate chat", "ann refer chat emergency alert talk", "ann 200",
		"emergency ann | alert ann | chat: ann bob, ann talks"},
	{"a REFER raises an emergency, and not its alert", preestablished, "eve refer chat emergency alert", "eve 200",
		"emergency eve | chat: eve"},
	{"a REFER's emergency is refused", preestablished, "ann refer calm emergency", "ann 200", ""},
	{"a bridged call is raised and cancelled", preestablished + "; ann refer chat & bob refer chat & dee join chat",
		"ann reinvite emergency talk; dee reinvite no-emergency", "ann 200, dee 200", "chat: ann bob dee, ann talks"},
	{"a bridged cancellation is refused", preestablished + "; ann refer chat emergency", "ann reinvite no-emergency", "ann 403",
		"emergency ann | chat: ann"},
	{"a bridged emergency call is left", preestablished + "; ann refer chat emergency", "ann leave", "ann 200", "emergency ann"},
	{"a bridged call is ended by the other side", preestablished + "; ann refer dee emergency", "dee leave", "", ""},
	{"a session in use leaves the next call to the device", preestablished + "; " + crew + "; bob refer chat", "dee join crew", "dee 200",
		"chat: bob | crew: ann bob dee"},

	{"a call too many is refused", "limit calls", "ann join chat; ann join calm", "ann 200 486", "chat: ann"},
	{"a call that is left makes room", "limit calls; ann join chat", "ann leave; ann join calm", "ann 200", "calm: ann"},
	{"a member at its limit is invited later", "limit calls; " + crew + "; bob join chat", "ann join crew; bob leave", "ann 200",
		"crew: ann bob dee"},
	{"an emergency passes the limit", "limit calls; " + crew + "; ann join chat & bob join chat", "ann join crew emergency", "ann 200",
		"emergency ann | chat: ann bob | crew: ann bob dee"},

	{"subscriptions are made", threeInChat, "bob watch & bob watch chat; ann leave", "bob 200 200", "chat: bob dee"},
}

// Each flow is played once for every step that it has and every node, which dies at
// that step. Every run must end as the undisturbed one does.
func TestAnyNodeMayDieAfterAnyStep(t *testing.T) {
	for _, flow := range flows {
		t.Run(flow.name, func(t *testing.T) {
			t.Parallel()
			play := func(together bool, victim, atStep int) (steps int) {
				s := newSim(t, 1)
				s.together = together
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
				s.run(40 * model.Second) // A radio whose 200 went to a dead node gives up after 32 s.
				require.Equal(t, flow.answers, s.answers(), "n%d died at step %d\n%v", victim, atStep, s)
				require.Equal(t, flow.state, s.state(), "n%d died at step %d\n%v", victim, atStep, s)
				s.checkAgreement()
				s.checkGroupCalls()
				s.checkNobodyRings()
				s.checkNothingLeaks()
				s.checkAuditLog()
				return steps
			}
			for _, together := range slices.Compact([]bool{false, strings.Contains(flow.given, preestablished)}) {
				steps := play(together, 0, 0)
				require.NotZero(t, steps)
				for step := 1; step <= steps; step++ {
					for victim := range 3 {
						play(together, victim, step)
					}
				}
			}
		})
	}
}

func TestEmergencyKeepsItsDeadlineAcrossARestartOfAll(t *testing.T) {
	s := newSim(t, 1)
	s.play("bob affiliate chat & bob will decline")
	deadline := s.now + 60*model.Minute
	s.play("ann join chat emergency; ann leave")
	for _, n := range s.nodes {
		s.kill(n)
	}
	s.run(30 * model.Minute)
	for _, n := range s.nodes {
		s.start(n)
	}
	s.run(deadline - s.now - model.Second)
	require.Equal(t, "emergency ann", s.state())
	s.run(2 * model.Second)
	require.Empty(t, s.state())
	require.Equal(t, model.Normal, s.radios["bob"].levels[id("chat")])
}

func TestLegsThatShowNoLifeEnd(t *testing.T) {
	for _, c := range []struct {
		name, script string
		lives        int64
	}{
		{"one that cannot be reached, after 120 s", "ann join chat; ann is deaf", 120 * model.Second},
		{"one whose ACK never comes, after 64*T1", "ann is deaf & ann join chat", 32 * model.Second},
		{"one that does not refresh its session timer", "ann is timed & ann join chat", (1800 - 32) * model.Second},
	} {
		t.Run(c.name, func(t *testing.T) {
			s := newSim(t, 1)
			end := s.now + c.lives
			s.play(c.script)
			s.run(end - s.now - model.Second)
			require.Equal(t, "chat: ann", s.state())
			s.run(2 * model.Second)
			require.Empty(t, s.state())
			s.checkNothingLeaks()
		})
	}
}

func TestALegThatAnswersProbesOrRefreshesLives(t *testing.T) {
	s := newSim(t, 1)
	s.play("ann join chat; bob is timed & bob join chat")
	for range 4 {
		s.run(15 * model.Minute)
		s.play("bob reinvite")
	}
	require.Equal(t, "chat: ann bob", s.state())
}

func TestSubscribersFollowAcrossATakeover(t *testing.T) {
	s := newSim(t, 1)
	s.play(threeInChat + "; ann watch & ann watch chat")
	ann := s.radios["ann"]
	require.Equal(t, []string{id("ann"), id("bob"), id("dee")}, ann.roster)
	s.kill(s.nodes[0])
	s.play("bob leave & ann affiliate chat crew")
	require.Equal(t, []string{id("ann"), id("dee")}, ann.roster)
	require.Equal(t, []string{id("chat"), id("crew")}, ann.presence)
}

func TestEveryLegEndsWithTheEmergencyPriority(t *testing.T) {
	s := newSim(t, 1)
	s.play(threeInChat + "; ann reinvite emergency bare; eve is correctable & eve join chat")
	for name, r := range s.radios {
		require.Equal(t, "mcpttp.15", r.call().priority, name)
	}
	s.play("dee message chat no-emergency")
	for name, r := range s.radios {
		require.Equal(t, "mcpttp.0", r.call().priority, name)
	}
}

func TestALocationInAReinviteIsStored(t *testing.T) {
	s := newSim(t, 1)
	s.play("ann join chat")
	ann := s.radios["ann"]
	msg := ann.buildRequest(ann.call(), "INVITE", []string{"emergency"})
	msg.Position = &model.Position{Latitude: -34.6, Longitude: -58.4}
	ann.reinvite(ann.call(), msg)
	s.run(model.Second)
	require.True(t, msg.Position.EqualVT(s.directory.Location(ann.user).GetPosition()))
}

// A second leg's 200 brings old news after the first leg has had the new, and that leg ends before it is put right.
func TestOldNewsOnALegThatEndsIsPutRight(t *testing.T) {
	s := newSim(t, 1)
	s.play("ann join chat peril; dee join chat")
	ann := s.radios["ann"]
	ann.deaf = true
	second := ann.newDialog("", id("chat"))
	ann.request(second, ann.buildRequest(second, "INVITE", nil), func(uint32) { ann.hangUp(second) })
	s.run(100)
	ann.deaf = false
	s.play("dee reinvite emergency")
	require.Equal(t, model.Emergency, ann.levels[id("chat")])
	s.checkAgreement()
}

func TestARefusedAlertIsFollowedUpOnce(t *testing.T) {
	s := newSim(t, 1)
	s.play("eve join chat emergency alert; wait minute")
	require.Equal(t, 1, s.radios["eve"].followUps)
}

func TestLegsThatCouldBeConfusedGetOtherPortsUntilNoneIsLeft(t *testing.T) {
	s := newSim(t, 1)
	ann := s.radios["ann"]
	ports := map[uint16]bool{}
	for range 9 {
		d := ann.newDialog("", id("chat"))
		d.port = 4000 // As SIPp does.
		ann.request(d, ann.buildRequest(d, "INVITE", nil), ann.note)
		s.run(model.Second)
		if d.up {
			ports[d.media.Port()] = true
		}
	}
	require.Len(t, ports, 8)
	require.Equal(t, fmt.Sprint("ann", strings.Repeat(" 200", 8), " 503"), s.answers())
	s.checkNothingLeaks()
}

func TestACallerWhoseAnswerWasLostIsNotLetIntoACallThatHasEnded(t *testing.T) {
	s := newSim(t, 1)
	s.play(crew + "; ann is deaf & ann join crew emergency")
	s.kill(s.nodes[0])
	s.play("bob leave & dee leave; ann is back")
	require.Equal(t, "ann 487", s.answers())
	s.checkAgreement()
}

func TestAnAlertAffiliatesItsSenderWheneverTheLeaderDies(t *testing.T) {
	for delay := range int64(20) {
		s := newSim(t, 1)
		s.after(delay, func() { s.kill(s.nodes[0]) })
		s.play("bob message crew alert")
		require.Equal(t, "bob 200", s.answers())
		require.True(t, s.directory.Affiliation(id("bob")).Has(id("crew")), "the leader died after %d ms\n%v", delay, s)

		s.play("bob affiliate")
		s.start(s.nodes[0])
		s.kill(s.leader)
		s.run(model.Second)
		require.False(t, s.directory.Affiliation(id("bob")).Has(id("crew")), "a later leader must not undo a de-affiliation")
	}
}
