package shard

import (
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"holdfast/internal/model"
)

var randomCommands = []string{
	"join chat", "join chat talk", "join chat emergency alert talk", "join chat peril", "join crew", "join crew emergency",
	"call bob", "call dee talk", "call ann,bob,dee emergency", "will promise", "leave", "leave", "press",
	"reinvite", "reinvite emergency", "reinvite emergency alert bare talk", "reinvite peril", "reinvite no-emergency",
	"reinvite no-emergency no-alert", "reinvite no-peril",
	"message chat alert", "message chat no-alert", "message chat no-alert of-ann", "message chat no-emergency", "message crew no-emergency",
	"will answer", "will ring", "will decline", "is correctable", "is plain", "watch", "watch chat",
	"refer chat", "refer chat emergency alert talk", "refer crew talk", "refer dee", "refer chat peril",
}

// Users do anything at any time, over a network that loses, repeats and reorders, while nodes die and come back.
func TestEveryoneAgreesInTheEnd(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		playAtRandom(t, "", randomCommands, []int64{0, 2, 5, 30, 700, 5000}, 9).checkTheEnd()
	})
}

// The same with radios behind NAT, which hear only the nodes that they have sent to, and with requests that are refused for their faults.
func TestEveryoneAgreesBehindNAT(t *testing.T) {
	commands := append(slices.Clone(randomCommands), "join chat emergency wrong-codec", "reinvite emergency alert wrong-codec")
	rapid.Check(t, func(t *rapid.T) {
		s := playAtRandom(t, "ann hides & bob hides & dee hides", commands, []int64{0, 2, 5, 30, 700, 5000}, 5)
		s.startAll() // Nothing can reach a radio behind NAT while its node is down.
		s.checkTheEnd()
	})
}

// Whatever has happened, and whatever is wrong with the request, an authorised emergency is raised and told to every affiliated member.
func TestAnAuthorisedEmergencyIsAlwaysRaisedAndTold(t *testing.T) {
	cancels := func(command string) bool { return strings.Contains(command, "no-") }
	commands := slices.DeleteFunc(append(slices.Clone(randomCommands), "affiliate"), cancels)
	faults := []string{"", "wrong-codec", "no-sdp", "wrong-type", "peril", "broadcast", "ended-session", "refused-by-edge"}
	rapid.Check(t, func(t *rapid.T) {
		s := playAtRandom(t, rapid.SampledFrom([]string{"", "ann hides & bob hides"}).Draw(t, "NAT"), commands, []int64{0, 5, 700}, 9)
		s.loss = 0
		user := rapid.SampledFrom([]string{"ann", "bob", "dee"}).Draw(t, "user")
		group := rapid.SampledFrom([]string{"chat", "crew"}).Draw(t, "group")
		verb := rapid.SampledFrom([]string{"join", "message", "refer", "reinvite"}).Draw(t, "verb")
		fault := rapid.SampledFrom(faults).Draw(t, "fault")
		words := []string{group, "emergency", "talk", fault}
		switch r := s.radios[user]; {
		case verb == "refer" && r.preestablishedSession() == nil, verb == "reinvite" && !s.isSettledIn(r, id(group)):
			verb = "join"
		case verb == "reinvite":
			words = words[1:]
		case verb == "refer" && fault == "no-sdp", verb == "refer" && fault == "wrong-codec":
			words = words[:3] // A REFER's call has the codec of its session.
		}
		s.do(user, verb, words)
		s.run(5 * model.Second)
		s.startAll()
		s.run(4 * model.Minute)

		state := s.core.calls.Group(id(group))
		require.Contains(t, state.EmergencyUsers, id(user), "%v", s)
		for _, member := range state.Affiliated {
			if member != id(user) && !slices.Contains(state.EmergencyUsers, member) {
				require.Equal(t, model.Emergency, s.radios[nameOf(member)].levels[id(group)], "%s was not told\n%v", member, s)
			}
		}
	})
}

// isSettledIn reports whether a radio's newest call is one that the shard has in a group, once all is at rest.
func (s *sim) isSettledIn(r *simRadio, group string) bool {
	s.startAll()
	s.run(model.Minute)
	return r.call() != nil && r.call().group == group
}

func (s *sim) startAll() {
	for _, n := range s.nodes {
		if !n.alive {
			s.start(n)
		}
	}
}

// The same with few kinds of command, hardly a pause and more deaths, which brings rare orders of events about far sooner.
func TestEveryoneAgreesAfterABurst(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		commands := rapid.SliceOfN(rapid.SampledFrom(randomCommands), 5, 9).Draw(t, "kinds")
		playAtRandom(t, "", commands, []int64{7, 3, 15, 30, 1, 60, 500}, 5).checkTheEnd()
	})
}

// playAtRandom plays the first script, and then follows each command with one of the pauses.
// Then it kills or starts a node, with odds of about 3 to calm.
func playAtRandom(t *rapid.T, first string, commands []string, pauses []int64, calm int) *sim {
	s := newSim(t, rapid.Uint64().Draw(t, "seed"))
	if first != "" {
		s.play(first)
	}
	s.play("ann affiliate chat crew & bob affiliate chat crew & dee affiliate chat crew & eve affiliate chat")
	s.together = rapid.Bool().Draw(t, "together")
	s.play(rapid.SampledFrom([]string{"", preestablished}).Draw(t, "sessions"))
	s.doAtRandom(t, commands, pauses, calm)
	return s
}

func (s *sim) doAtRandom(t *rapid.T, commands []string, pauses []int64, calm int) {
	s.loss, s.repeats = rapid.SampledFrom([]float64{0, 0.2}).Draw(t, "loss"), 0.1
	s.jitter = rapid.SampledFrom([]int64{0, 5, 100}).Draw(t, "jitter")
	for range rapid.IntRange(1, 25).Draw(t, "commands") {
		words := strings.Fields(rapid.SampledFrom(commands).Draw(t, "command"))
		s.do(rapid.SampledFrom([]string{"ann", "bob", "dee", "eve"}).Draw(t, "user"), words[0], words[1:])
		s.run(rapid.SampledFrom(pauses).Draw(t, "pause"))
		if victim := rapid.IntRange(-calm, 2).Draw(t, "victim"); victim >= 0 {
			if n := s.nodes[victim]; !n.alive {
				s.start(n)
			} else if len(s.living()) == 3 {
				s.kill(n)
			}
		}
	}
}

func (s *sim) checkTheEnd() {
	s.run(10 * model.Second)
	s.loss = 0
	s.run(4 * model.Minute)
	s.checkAgreement()
	s.checkNothingLeaks()
	s.checkAuditLog()
}
