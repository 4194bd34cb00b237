package shard

import (
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"holdfast/internal/model"
)

var randomAdHocCommands = []string{
	"at 0", "at 3", "at 7", "at 10", "holds driver.1", "holds", "leave", "leave", "will answer", "will ring", "will decline",
	"invites by=within:5000", "invites emergency by=within:5000", "invites emergency alert by=area:yard", "invites list=bob,driver.1",
	"sends alert by=within:5000", "sends alert by=alias:driver.*", "invites to=adhoc alerted", "invites session", "reinvite emergency",
	"changes add=eve drop=bob", "changes by=within:9000", "sends to=adhoc no-alert", "sends to=adhoc no-emergency", "reinvite no-emergency",
}

var randomRegroupCommands = []string{
	"patches both groups=fire,med", "patches both groups=fire,med like=form anyway", "patches next groups=med,chat anyway",
	"patches team users=ann,bob like=form anyway", "unpatches both", "unpatches both anyway", "unpatches next anyway", "unpatches team anyway",
	"affiliate fire med", "affiliate", "leave", "join fire", "join med", "invites to=both via=fire", "join team",
	"join fire emergency alert", "join med emergency", "join both emergency", "join team emergency", "reinvite emergency", "message med alert",
	"reinvite no-emergency", "message both no-emergency", "message fire no-emergency", "message med no-alert", "message both no-alert",
}

// Users move, call and regroup at any time, over a network that loses, repeats and reorders, while nodes die and come back.
// Where nobody cancels, every emergency that was raised is in sight at the end.
func TestEveryoneAgreesAfterAnIncident(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		commands := slices.Clone(rapid.SampledFrom([][]string{randomAdHocCommands, randomRegroupCommands}).Draw(t, "kind"))
		cancels := rapid.Bool().Draw(t, "cancels")
		commands = slices.DeleteFunc(commands, func(command string) bool { return !cancels && strings.Contains(command, "no-") })
		s := newIncidentSim(t, rapid.Uint64().Draw(t, "seed"))
		s.play(spread + " & " + following)
		s.doAtRandom(t, commands, []int64{0, 2, 5, 30, 700, 5000}, 9)
		s.run(10 * model.Second)
		s.loss = 0
		s.run(4 * model.Minute)
		if !cancels {
			s.checkEveryEmergencyIsInSight()
		}
		s.checkAgreement()
		s.checkIncidentBeliefs()
		s.checkNoIncidentLeaks()
		s.checkAuditLog()
	})
}

func (s *sim) checkEveryEmergencyIsInSight() {
	var inSight []string
	for _, e := range s.core.calls.Emergencies() {
		inSight = append(inSight, e.Users...)
	}
	for _, chunk := range s.stored().Chunks {
		for _, e := range chunk.Events {
			if e.Kind == model.AuditEvent_EMERGENCY_RAISED {
				require.Contains(s.t, inSight, e.User, "%v", s)
			}
		}
	}
}

// The first node is cut off, and Ann and Eve with it.
func TestAnIncidentIsMergedAfterAnyStep(t *testing.T) {
	for _, flow := range []struct{ name, given, apart, state string }{
		{"an area emergency on the island", spread, "ann invites emergency by=within:5000", nearby + " | " + alarmed + " | adhoc: ann bob eve"},
		{"an area alert on the island", spread, "ann sends alert by=within:5000", nearby + " | " + alerted},
		{"an emergency in an ad hoc call from before", areaCall, "ann reinvite emergency", nearby + " | " + alarmed + " | adhoc: ann bob eve"},
		{"an emergency in a regrouped group", patched, "ann join fire emergency alert", inBoth + " | both: ann bob tim"},
	} {
		t.Run(flow.name, func(t *testing.T) {
			t.Parallel()
			play := func(fault, atStep int) (steps int) {
				s := newIncidentSim(t, 1)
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
				require.Equal(t, flow.state, s.incidentState(), "%v", s)
				s.checkAgreement()
				s.checkIncidentBeliefs()
				s.checkNoIncidentLeaks()
				island.checkMerged()
				return steps
			}
			steps := play(0, 0)
			for step := 1; step <= steps; step++ {
				for fault := range mergeFaults {
					play(fault, step)
				}
			}
		})
	}
}
