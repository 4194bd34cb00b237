package shard

import (
	"strings"
	"testing"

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
		playAtRandom(t, randomCommands, []int64{0, 2, 5, 30, 700, 5000}, 9)
	})
}

// The same with few kinds of command, hardly a pause and more deaths, which brings rare orders of events about far sooner.
func TestEveryoneAgreesAfterABurst(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		commands := rapid.SliceOfN(rapid.SampledFrom(randomCommands), 5, 9).Draw(t, "kinds")
		playAtRandom(t, commands, []int64{7, 3, 15, 30, 1, 60, 500}, 5)
	})
}

// playAtRandom follows each command with one of the pauses. Then it kills or starts a node, with odds of about 3 to calm.
func playAtRandom(t *rapid.T, commands []string, pauses []int64, calm int) {
	s := newSim(t, rapid.Uint64().Draw(t, "seed"))
	s.play("ann affiliate chat crew & bob affiliate chat crew & dee affiliate chat crew & eve affiliate chat")
	s.together = rapid.Bool().Draw(t, "together")
	s.play(rapid.SampledFrom([]string{"", preestablished}).Draw(t, "sessions"))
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
	s.run(10 * model.Second)
	s.loss = 0
	s.run(4 * model.Minute)
	s.checkAgreement()
	s.checkNothingLeaks()
	s.checkAuditLog()
}
