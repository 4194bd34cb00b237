package shard

import (
	"context"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"holdfast/internal/model"
)

// The first node is cut off, and Ann and Eve with it. Bob, Dee and Tim stay with the majority, unless Dee is moved.
const (
	allInChat   = "ann join chat; eve join chat; bob join chat; dee join chat"
	allFollow   = "ann affiliate chat crew & eve affiliate chat crew & bob affiliate chat crew & dee affiliate chat crew"
	deeOnIsland = "dee moves"
)

var mergeFlows = []struct{ name, given, apart, state string }{
	{"a call on the island goes on", allFollow, "ann join chat; eve join chat", "chat: ann eve"},
	{"a talker is moved in the end", allFollow, "ann join chat; eve join chat; ann press", "chat: ann eve"},
	{"two calls become one", allFollow, "ann join crew & bob join crew", "crew: ann bob dee eve"},
	{"an emergency on the island reaches all", allFollow, "ann join chat emergency alert",
		"emergency ann | alert ann | chat: ann bob dee eve"},
	{"the majority's emergency reaches the island", allFollow, "bob join chat emergency", "emergency bob | chat: ann bob dee eve"},
	{"both emergencies stand", allFollow, "ann join crew emergency & bob join crew emergency", "emergency ann bob | crew: ann bob dee eve"},
	{"an emergency in a former call", allInChat, "ann reinvite emergency", "emergency ann | chat: ann bob dee eve"},
	{"a former call that was left is joined again", allInChat, "ann leave; ann join chat", "chat: ann bob dee eve"},
	{"an alert on each side", allFollow, "ann message crew alert & bob message crew alert", "alert ann bob"},
	{"an emergency overrides the other side's peril", allFollow, "ann join chat peril & bob join chat emergency",
		"emergency bob | chat: ann bob dee eve"},
	{"the island's emergency overrides a peril", allFollow, "ann join chat emergency & bob join chat peril",
		"emergency ann | chat: ann bob dee eve"},

	{"the majority's cancellation holds", allInChat + "; ann reinvite emergency", "dee message chat no-emergency", "chat: ann bob dee eve"},
	{"the island's cancellation holds", deeOnIsland + "; " + allInChat + "; bob reinvite emergency alert",
		"dee message chat no-emergency no-alert of-bob", "chat: ann bob dee eve"},
	{"a cancellation does not end the island's new press", allFollow + "; ann join chat emergency; ann leave",
		"ann join chat emergency; dee message chat no-emergency", "emergency ann | chat: ann bob dee eve"},
	{"the island's cancellation does not end a new press", deeOnIsland + "; " + allInChat + "; bob reinvite emergency",
		"bob reinvite emergency; dee message chat no-emergency", "emergency bob | chat: ann bob dee eve"},
	{"the island's cancellation leaves another's emergency", deeOnIsland + "; " + allInChat + "; ann reinvite emergency",
		"bob reinvite emergency; dee message chat no-emergency", "emergency bob | chat: ann bob dee eve"},
	{"what the island raises and cancels stays cancelled", deeOnIsland + "; " + allFollow,
		"ann message crew alert; ann message crew no-alert; ann join chat emergency; dee reinvite no-emergency", "chat: ann dee eve"},
	{"an alert that both sides cancel stays cancelled", allFollow + "; ann message crew alert",
		"ann message crew no-alert & dee message crew no-alert of-ann", ""},
	{"an alert that is raised again outlasts its cancellation", allFollow + "; ann message crew alert",
		"ann message crew alert; dee message crew no-alert of-ann", "alert ann"},
	{"a subscription ends", allFollow, "ann watch", ""},
}

var mergeFaults = []struct {
	name   string
	strike func(i *simIsland)
}{
	{"the partition flaps", func(i *simIsland) {
		i.cut()
		i.sim.after(4*model.Second, i.heal)
	}},
	{"the host dies", func(i *simIsland) { i.crash(model.Second) }},
	{"the majority's leader dies", func(i *simIsland) {
		if leader := i.sim.leader; leader != i.host {
			i.sim.kill(leader)
			i.sim.after(model.Second, func() { i.sim.start(leader) })
		}
	}},
}

func (i *simIsland) checkTheEnd() {
	s := i.sim
	s.checkAgreement()
	s.checkNothingLeaks()
	i.checkMerged()
	s.checkAuditLog()
}

// Each flow is played once for every step of its merge and every fault, which strikes at that step.
// Every run must end as the undisturbed one does.
func TestAMergeMayBeInterruptedAfterAnyStep(t *testing.T) {
	for _, flow := range mergeFlows {
		t.Run(flow.name, func(t *testing.T) {
			t.Parallel()
			play := func(fault, atStep int) (steps int) {
				s := newSim(t, 1)
				island := s.addIsland(s.nodes[0])
				s.play(flow.given)
				island.cut()
				s.play(flow.apart)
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
				s.logf("--- %s at step %d", mergeFaults[fault].name, atStep)
				require.Equal(t, flow.state, s.state(), "%v", s)
				island.checkTheEnd()
				return steps
			}
			steps := play(0, 0)
			require.NotZero(t, steps)
			for step := 1; step <= steps; step++ {
				for fault := range mergeFaults {
					play(fault, step)
				}
			}
		})
	}
}

// The partition begins after every step of a raise, and ends after every step of what follows. The distress must stand, and be told to all.
func TestDistressSurvivesAPartitionAndAHealAfterAnyStep(t *testing.T) {
	for _, flow := range []struct{ given, when, distress string }{
		{allFollow, "ann join chat emergency alert", "emergency ann | alert ann"},
		{allInChat, "ann reinvite emergency", "emergency ann"},
		{allInChat, "bob reinvite emergency alert", "emergency bob | alert bob"},
		{allFollow, "ann message crew alert", "alert ann"},
	} {
		t.Run(flow.when, func(t *testing.T) {
			t.Parallel()
			play := func(cutAt, healAfter int) (steps int) {
				s := newSim(t, 1)
				island := s.addIsland(s.nodes[0])
				s.play(flow.given)
				s.onStep = func() {
					steps++
					switch steps {
					case cutAt:
						island.cut()
					case cutAt + healAfter:
						island.heal()
					}
				}
				s.play(flow.when)
				s.onStep = func() {}
				island.heal()
				s.run(45 * model.Second)
				s.logf("--- cut at step %d, and healed %d steps later", cutAt, healAfter)
				require.True(t, strings.HasPrefix(s.state(), flow.distress), "%s\n%v", s.state(), s)
				island.checkTheEnd()
				return steps
			}
			const never = 1 << 30
			for cutAt := range play(never, never) {
				steps := play(cutAt+1, never)
				for healAfter := 1; cutAt+1+healAfter <= steps; healAfter++ {
					play(cutAt+1, healAfter)
				}
			}
		})
	}
}

// A leader that is cut off stores a raise which the majority then discards. Its isolated shard inherits that as known.
func TestARaiseThatOnlyTheCutOffLeaderStoredIsAuditedOnce(t *testing.T) {
	const raise = "ann join chat emergency alert"
	discarded := newSim(t, 1)
	discarded.play(allFollow + "; " + raise + "; ann leave")
	s := newSim(t, 1)
	island := s.addIsland(s.nodes[0])
	s.play(allFollow)
	island.cut()
	island.replica = discarded.records

	s.play(raise)
	island.heal()
	s.run(45 * model.Second)

	var raised []model.AuditEvent_Kind
	for _, chunk := range s.stored().Chunks {
		for _, e := range chunk.Events {
			if e.Kind == model.AuditEvent_EMERGENCY_RAISED || e.Kind == model.AuditEvent_ALERT_RAISED {
				raised = append(raised, e.Kind)
			}
		}
	}
	require.ElementsMatch(t, []model.AuditEvent_Kind{model.AuditEvent_EMERGENCY_RAISED, model.AuditEvent_ALERT_RAISED}, raised, "%v", s)
}

// Users do anything on either side, while the partition comes and goes, and the island's host dies and returns.
func TestEveryoneAgreesAfterPartitions(t *testing.T) {
	commands := slices.DeleteFunc(slices.Clone(randomCommands), func(command string) bool {
		return strings.HasPrefix(command, "refer") || command == "will promise" // The simulated island relays between no shards.
	})
	cancels := func(command string) bool { return strings.Contains(command, "no-") }
	rapid.Check(t, func(t *rapid.T) {
		s := newSim(t, rapid.Uint64().Draw(t, "seed"))
		island := s.addIsland(s.nodes[0])
		s.play(rapid.SampledFrom([]string{"", deeOnIsland}).Draw(t, "dispatcher") + "; " + allFollow)
		s.repeats, s.jitter = 0.1, rapid.SampledFrom([]int64{0, 5, 100}).Draw(t, "jitter")
		commands, onlyRaises := commands, rapid.Bool().Draw(t, "only raises")
		if onlyRaises {
			commands = slices.DeleteFunc(slices.Clone(commands), cancels)
		}
		events := []func(){func() {}, func() {}, island.cut, island.cut, island.heal, func() { island.crash(700) }}
		for range rapid.IntRange(1, 25).Draw(t, "commands") {
			events[rapid.IntRange(0, len(events)-1).Draw(t, "event")]()
			words := strings.Fields(rapid.SampledFrom(commands).Draw(t, "command"))
			s.do(rapid.SampledFrom([]string{"ann", "bob", "dee", "eve"}).Draw(t, "user"), words[0], words[1:])
			s.run(rapid.SampledFrom([]int64{0, 5, 30, 700, 2000, 5000}).Draw(t, "pause"))
		}
		island.heal()
		s.run(4 * model.Minute)
		s.endIsolatedCalls()
		if onlyRaises {
			s.checkEveryRaiseStands()
		}
		island.checkTheEnd()
	})
}

// endIsolatedCalls hangs up the private calls, which no merge moves.
func (s *sim) endIsolatedCalls() {
	for _, name := range []string{"ann", "bob", "dee", "eve"} {
		for _, d := range s.radios[name].dialogs {
			if d.up && model.IsIsolated(d.leg) && d.media.IsValid() {
				require.Empty(s.t, d.group, "%s is still in an isolated group call\n%v", name, s)
				s.radios[name].hangUp(d)
			}
		}
	}
	s.run(2 * model.Minute)
}

func (s *sim) checkEveryRaiseStands() {
	for _, chunk := range s.stored().Chunks {
		for _, e := range chunk.Events {
			switch g := s.core.calls.Group(e.Group); {
			case g == nil:
			case e.Kind == model.AuditEvent_EMERGENCY_RAISED:
				require.Contains(s.t, g.EmergencyUsers, e.User, "%v", s)
			case e.Kind == model.AuditEvent_ALERT_RAISED:
				require.Contains(s.t, g.Alerts, e.User, "%v", s)
			}
		}
	}
}

// An INVITE that the replicated shard has stored, but not answered, is answered by the isolated one. The leg that the first has made
// then exists only in its records, and must not keep the user out of the call after the merge.
func TestACallerWhoWasAnsweredInIsolationIsBroughtIntoTheCall(t *testing.T) {
	play := func(cutAt int) (steps int) {
		s := newSim(t, 1)
		island := s.addIsland(s.nodes[0])
		s.play(allFollow + "; bob join chat")
		s.onStep = func() {
			steps++
			if steps == cutAt {
				island.cut()
			}
		}
		s.do("ann", "join", []string{"chat", "emergency"})
		s.run(2500)
		s.onStep = func() {}
		island.heal()
		s.run(5 * model.Second)
		s.logf("--- cut at step %d", cutAt)
		joined := s.radios["ann"].call()
		require.NotNil(t, joined, "%v", s)
		require.False(t, model.IsIsolated(joined.leg), "%v", s)
		s.run(45 * model.Second)
		require.Equal(t, "emergency ann | chat: ann bob dee eve", s.state(), "%v", s)
		island.checkTheEnd()
		return steps
	}
	for step := range play(0) {
		play(step + 1)
	}
}

// The heal resets the connections to a floating address, so a radio may be out of reach at any step of the merge.
func TestARadioThatIsOutOfReachDuringTheMergeMovesWhenItIsBack(t *testing.T) {
	play := func(lostAt int) (steps int) {
		s := newSim(t, 1)
		island, ann := s.addIsland(s.nodes[0]), s.radios["ann"]
		s.play(allFollow + "; bob join chat")
		island.cut()
		s.play("ann join chat")
		s.onStep = func() {
			steps++
			if steps != lostAt {
				return
			}
			closeAll := func(reg *model.Registration) { reg.Bindings[0].Closed = true }
			require.NoError(t, s.directory.EditRegistration(context.Background(), ann.user, closeAll))
			s.after(model.Second, func() { ann.register(ann.home) })
		}
		island.heal()
		s.run(5 * model.Second)
		s.onStep = func() {}
		s.run(45 * model.Second)
		s.logf("--- out of reach at step %d", lostAt)
		require.Equal(t, "chat: ann bob", s.state(), "%v", s)
		island.checkTheEnd()
		return steps
	}
	for step := range play(0) {
		play(step + 1)
	}
}

// The partition outlasts the BYE's transaction.
func TestARadioThatWasCutOffWhenItsCallEndedIsToldAfterTheHeal(t *testing.T) {
	s := newSim(t, 1)
	island := s.addIsland(s.nodes[0])
	s.play("bob call ann")
	island.cut()
	s.play("bob leave; wait minute")
	require.NotNil(t, s.radios["ann"].call(), "%v", s)
	island.heal()
	s.run(model.Second)
	require.Nil(t, s.radios["ann"].call(), "%v", s)
	s.run(model.Minute)
	island.checkTheEnd()
}

// A leader learns late that its quorum is gone. A request that it has taken meanwhile is never committed, and then counts as a repeat.
func TestAnEmergencyThatWasNeverCommittedTakesTheFormerCallsFloor(t *testing.T) {
	s := newSim(t, 1)
	island := s.addIsland(s.nodes[0])
	s.play("ann join chat; eve join chat; ann press")
	former, edge := s.core, s.radios["eve"].home
	talker := ""
	s.onStep = func() {
		if !s.committing || len(edge.waiting) == 0 || island.isCut {
			return
		}
		island.cut()
		former.raiseWithoutCommit(edge.waiting[0].Message, s.now)
		talker = former.floors.Talker(former.calls.Sessions()[0].Id)
	}
	s.play("eve reinvite emergency talk")
	require.Equal(t, id("eve"), talker, "%v", s)
}
