package shard

import (
	"regexp"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"holdfast/internal/model"
)

// Three callees ring, answer, decline or stay silent in any order, and take a CANCEL
// in any way, over a network that loses, repeats and reorders, while a node dies.
func TestFirstToAnswerHasOneWinnerAndLeavesNoLoser(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		s := newSim(t, rapid.Uint64().Draw(t, "seed"))
		callees, willing := []string{"bob", "dee", "eve"}, false
		for _, name := range callees {
			r := s.radios[name]
			r.answers = rapid.SampledFrom([]string{"answer", "answer", "ring", "decline"}).Draw(t, "answers")
			r.answerDelay = rapid.SampledFrom([]int64{0, 1, 2, 5, 20, 3000}).Draw(t, "ponders")
			r.onCancel = rapid.SampledFrom([]string{"obey", "answer", "ignore", "fail"}).Draw(t, "on CANCEL")
			r.deaf = rapid.IntRange(0, 5).Draw(t, "deaf") == 5
			willing = willing || r.answers == "answer" && !r.deaf
		}
		s.loss, s.repeats = rapid.SampledFrom([]float64{0, 0.1}).Draw(t, "loss"), 0.1
		s.jitter = rapid.SampledFrom([]int64{0, 5, 50}).Draw(t, "jitter")
		steps, victim := rapid.IntRange(1, 60).Draw(t, "steps before the death"), rapid.IntRange(0, 2).Draw(t, "victim")
		s.onStep = func() {
			steps--
			if steps == 0 {
				s.kill(s.nodes[victim])
			}
		}
		s.play("ann call bob,dee,eve")
		s.onStep, s.loss = func() {}, 0
		s.run(100 * model.Second)

		var connected []string
		for _, name := range callees {
			for _, d := range s.radios[name].dialogs {
				if d.up {
					connected = append(connected, id(name))
				}
			}
		}
		ann := s.radios["ann"]
		require.Len(t, ann.statuses, 1, "%v", s)
		if willing || ann.statuses[0] == 200 {
			require.Equal(t, "ann 200", s.answers(), "%v", s)
			require.Equal(t, []string{ann.dialogs[0].calledParty}, connected, "%v", s)
		} else {
			require.Empty(t, connected, "%v", s)
		}
		s.checkNobodyRings()
		s.checkAgreement()
		s.checkNothingLeaks()
	})
}

// A wait that ends while the shard has no leader must still end.
func TestALoserIsWoundDownAcrossATakeoverAtAnyTime(t *testing.T) {
	for delay := int64(0); delay < 4*model.Second; delay += 4 {
		s := newSim(t, 1)
		dee := s.radios["dee"]
		dee.answers, dee.answerDelay, dee.onCancel = "decline", 200, "fail"
		s.after(delay, func() { s.kill(s.nodes[0]) })
		s.play("ann call bob,dee")
		s.checkNothingLeaks()
	}
}

func TestALoserThatACancelDoesNotStopGetsAByeThatSaysWhy(t *testing.T) {
	for _, onCancel := range []string{"answer", "ignore", "fail"} {
		s := newSim(t, 1)
		dee := s.radios["dee"]
		dee.answers, dee.onCancel = "ring", onCancel
		s.play("ann call bob,dee")
		require.Equal(t, "private: ann bob", s.state())
		require.Equal(t, "not selected for call", dee.dialogs[0].releaseReason, onCancel)
		s.checkNobodyRings()
	}
}

// A radio that waits for an ACK refuses the next re-INVITE. A node's death must not make us forget which ACK that is.
func TestALostACKIsRepeatedWhateverWasSentSince(t *testing.T) {
	for atStep := 1; atStep <= 20; atStep++ {
		for victim := range 3 {
			s := newSim(t, 1)
			s.play("ann join chat & bob join chat & dee join chat")
			bob, steps := s.radios["bob"], 0
			bob.missesACKs = true
			s.do("ann", "reinvite", []string{"peril"})
			s.run(100)
			s.onStep = func() {
				steps++
				if steps == atStep {
					s.kill(s.nodes[victim])
				}
			}
			s.do("dee", "reinvite", []string{"emergency"})
			s.run(2 * model.Second)
			bob.missesACKs, s.onStep = false, func() {}
			s.run(40 * model.Second)
			require.Equal(t, "emergency dee | chat: ann bob dee", s.state(), "n%d died at step %d\n%v", victim, atStep, s)
			s.checkAgreement()
		}
	}
}

func TestALateMessageDoesNotHaveTheLastWord(t *testing.T) {
	for _, joins := range []string{"bob join chat", "bob preestablish; bob refer chat"} {
		for _, later := range []string{"emergency", "no-peril"} {
			s := newSim(t, 1)
			s.play("ann affiliate chat & bob affiliate chat & dee affiliate chat; ann join chat & dee join chat; " + joins + "; dee reinvite peril")
			bob := s.radios["bob"]
			bob.missesMessages = true
			s.do("ann", "reinvite", []string{"peril"}) // The others hear of a second user's peril by MESSAGE.
			s.run(100)
			s.do("dee", "reinvite", []string{later})
			s.run(100)
			bob.missesMessages = false
			s.run(40 * model.Second)
			s.checkAgreement()
		}
	}
}

func TestANewLeaderTurnsToTalkersAndEmergenciesFirst(t *testing.T) {
	s := newSim(t, 1)
	s.play("ann call bob talk; eve join chat; dee join chat emergency")
	since := len(s.log)
	reinvited := func() (names []string) {
		for _, name := range []string{"ann", "bob", "dee", "eve"} {
			if slices.ContainsFunc(s.log[since:], regexp.MustCompile(name+` < n\d INVITE`).MatchString) {
				names = append(names, name)
			}
		}
		return names
	}
	s.kill(s.leader)
	s.run(headStart)
	require.Equal(t, []string{"ann", "dee", "eve"}, reinvited(), "%v", s)
	s.run(headStart)
	require.Equal(t, []string{"ann", "bob", "dee", "eve"}, reinvited(), "%v", s)
}

// The client leaves at its first Connect, but its REFER is slow, and a new leader sends the Connect again meanwhile.
func TestAConnectThatCrossesALeaveIsTakenBack(t *testing.T) {
	for delay := range int64(30) {
		s := newSim(t, 1)
		s.play("ann affiliate chat & ann preestablish")
		s.do("bob", "join", []string{"chat", "emergency"})
		s.run(delay)
		s.kill(s.nodes[0])
		s.play("ann leave; wait minute")
		s.checkAgreement()
	}
}

// The client's leave goes to a dead node, and is repeated only when the client has joined the same call again.
func TestALateLeaveDoesNotEndALaterCallUnseen(t *testing.T) {
	for delay := range int64(12) {
		s := newSim(t, 1)
		s.play("ann affiliate chat & bob affiliate chat")
		s.together = true
		s.play(preestablished)
		s.do("ann", "join", []string{"chat"})
		s.kill(s.nodes[1])
		s.do("ann", "join", []string{"chat", "emergency"})
		s.run(2)
		s.do("bob", "join", []string{"chat"})
		s.run(delay)
		s.do("bob", "leave", nil)
		s.run(700)
		s.do("bob", "refer", []string{"chat", "emergency"})
		s.run(model.Minute)
		s.checkAgreement()
	}
}

// The client leaves just after it has raised an emergency. Our 200, or a re-INVITE that gave way to its own, may come late.
func TestWhatALegSaidLateIsCorrectedAfterItHasEnded(t *testing.T) {
	for seed := range uint64(150) {
		s := newSim(t, seed)
		s.play("ann affiliate chat & dee affiliate chat; ann join chat peril")
		s.jitter = 100
		s.kill(s.nodes[0])
		s.start(s.nodes[0])
		s.do("ann", "reinvite", []string{"emergency"})
		s.run(105 + int64(seed))
		s.do("ann", "leave", nil)
		s.do("dee", "message", []string{"chat", "no-emergency"})
		s.run(2 * model.Minute)
		s.checkAgreement()
	}
}

func TestARequestWithNoPriorityLeavesTheSessionsPriorityAsItWas(t *testing.T) {
	s := newSim(t, 1)
	s.play("eve affiliate chat & eve preestablish; ann join chat peril")
	s.do("eve", "reinvite", []string{"no-emergency"})
	s.run(9)
	s.play("eve leave")
	s.checkAgreement()
}

// A participating function answers for its client at once. However long the client then takes, it must end up with the present state.
func TestNewsThatABridgeCouldNotPassOnIsNotTakenAsTold(t *testing.T) {
	for name, script := range map[string]string{
		"the client misses the emergency that replaced a peril": "dee reinvite peril; bob is deaf; dee reinvite emergency; " +
			"dee reinvite no-emergency;;;",
		"it leaves before it has the cancellation":         "dee reinvite emergency; bob is deaf; dee reinvite no-emergency;; bob leave",
		"it leaves, and the emergency comes after its end": "bob is deaf; dee reinvite emergency; bob leave & dee reinvite no-emergency",
		"an alert comes after its cancellation":            "bob is deaf; dee reinvite emergency alert; dee message chat no-alert",
	} {
		t.Run(name, func(t *testing.T) {
			for deafFor := range int64(16) {
				s := newSim(t, 1)
				s.play("bob affiliate chat & bob preestablish; dee join chat & bob refer chat; " + script)
				s.run(deafFor * model.Second)
				s.play("bob is back; wait minute; wait minute")
				s.checkAgreement()
			}
		})
	}
}

func TestAnAlertThatOvertakesItsOwnCancellersReceiptIsTakenBack(t *testing.T) {
	s := newSim(t, 1)
	s.play("dee affiliate chat & dee join chat")
	dee := s.radios["dee"]
	dee.missesReinvites = true
	s.do("ann", "join", []string{"chat", "emergency", "alert"})
	s.run(100)
	s.do("dee", "message", []string{"chat", "no-alert", "of-ann"})
	s.run(100)
	dee.missesReinvites = false
	s.run(40 * model.Second)
	s.checkAgreement()
}

func TestAReceiptThatIsReplacedStillLeavesItsSenderInformed(t *testing.T) {
	s := newSim(t, 1)
	s.play("dee affiliate chat; ann message chat alert")
	dee := s.radios["dee"]
	dee.missesMessages = true
	s.play("bob message chat alert; dee message chat no-alert of-ann; dee message chat alert")
	dee.missesMessages = false
	s.run(model.Minute)
	s.checkAgreement()
}

// An invitation that names the old leader's address, and one that names the new leader's, must not end up on one pair of lanes.
func TestBridgesOfTwoCallsNeverShareAPairOfLanesAcrossATakeover(t *testing.T) {
	for seed := range uint64(40) {
		s := newSim(t, seed)
		s.play("bob affiliate chat & eve affiliate chat & ann affiliate crew & dee affiliate crew; " + preestablished)
		s.onStep = func() {
			calls := map[[2]int]uint64{}
			for _, leg := range s.leader.legs {
				if pair := [2]int{leg.Lane, int(leg.Audio.Port())}; leg.Trunk {
					require.Contains(t, []uint64{0, leg.Call}, calls[pair], "seed %d\n%v", seed, s)
					calls[pair] = leg.Call
				}
			}
		}
		s.do("dee", "join", []string{"chat", "emergency"})
		s.run(5)
		s.kill(s.leader)
		s.play("dee join crew emergency")
		s.checkAgreement()
	}
}

// An edge sends an INVITE and dies. The INVITE that replaces it, through another edge, arrives first and has a newer condition.
func TestAnInvitationFromADeadEdgeDoesNotHaveTheLastWord(t *testing.T) {
	s := newSim(t, 1)
	s.play("dee affiliate chat")
	dee := s.radios["dee"]
	s.delays = map[*simNode]int64{dee.home: 2 * model.Second}
	s.do("bob", "join", []string{"chat", "peril"})
	s.run(50)
	s.kill(dee.home)
	s.play("bob reinvite emergency; wait minute")
	s.checkAgreement()
}

// A new leader repeats a 200 whose ACK may go to a dead node, and ends the call in the same instant.
func TestAByeNeverOvertakesTheAnswerOfItsCall(t *testing.T) {
	for seed := range uint64(300) {
		s := newSim(t, seed)
		s.jitter = 5
		s.do("ann", "call", []string{"dee"})
		s.run(28 + int64(seed%12))
		s.kill(s.nodes[0])
		s.play("dee leave; wait minute")
		s.checkAgreement()
	}
}

// A bridge moves while the INFO after warning 149 is on its way to it. The floor must be announced only once it listens.
func TestABridgeThatMovesDuringAnINFOStillLearnsTheTalker(t *testing.T) {
	for delay := range int64(60) {
		s := newSim(t, 1)
		s.play("bob preestablish; ann join chat emergency talk")
		s.do("bob", "refer", []string{"chat", "peril"})
		s.run(delay)
		s.kill(s.leader)
		s.run(40 * model.Second)
		s.checkAgreement()
	}
}

// The client takes a re-INVITE with a priority, its 200 goes to a dead node, and its own requests cross all our later ones.
func TestAPriorityThatWasNeverConfirmedIsTakenBack(t *testing.T) {
	for delay := range int64(40) {
		s := newSim(t, 1)
		s.play("eve affiliate chat & eve preestablish; dee join chat & eve refer chat")
		s.do("dee", "reinvite", []string{"peril"})
		s.run(delay)
		s.kill(s.nodes[0])
		s.do("eve", "reinvite", nil)
		s.play("eve leave; wait minute")
		s.checkAgreement()
	}
}

// A radio has forgotten one of its two legs. The emergency's re-INVITE is lost there, perhaps before the other leg has confirmed it.
func TestAMemberWhoHangsUpItsLastLegIsNotCalledBack(t *testing.T) {
	for seed := range uint64(20) {
		s := newSim(t, seed)
		s.play("eve affiliate chat; ann join chat; eve join chat; eve join chat")
		s.jitter = 100
		s.radios["eve"].call().up = false
		s.play("ann reinvite emergency; eve leave; eve affiliate chat crew")
		require.Equal(t, "emergency ann | chat: ann", s.state(), "%v", s)
	}
}

// The patch ends the group's call, so no re-INVITE can put right what its 200 has said.
func TestA200ThatComesAfterItsEmergencyAndItsCallHaveEndedIsPutRight(t *testing.T) {
	s := newIncidentSim(t, 1)
	s.play("ann affiliate fire & dee affiliate fire")
	ann := s.radios["ann"]
	ann.missesResponses = true
	s.do("ann", "join", []string{"fire", "emergency"})
	s.run(50)
	s.do("dee", "message", []string{"fire", "no-emergency"})
	s.run(50)
	s.do("dee", "patches", []string{"both", "groups=fire,med", "anyway"})
	s.run(model.Second)
	ann.missesResponses = false
	s.run(model.Minute)
	require.Equal(t, []uint32{200}, ann.statuses, "%v", s)
	require.Equal(t, model.Normal, ann.levels[id("fire")], "%v", s)
}
