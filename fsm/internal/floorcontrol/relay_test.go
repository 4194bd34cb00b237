package floorcontrol

import (
	"testing"

	"github.com/stretchr/testify/assert"

	"holdfast/internal/call"
	"holdfast/internal/codec/floormsg"
	"holdfast/internal/machine/journal"
	"holdfast/internal/model"
)

func TestARelayedClientThatHasMovedIsToldWhatStillHolds(t *testing.T) {
	const client, server = 1, 2
	type kinds = []floormsg.Type
	for name, c := range map[string]struct{ passed, repeated kinds }{
		"a grant":                      {kinds{floormsg.Granted}, kinds{floormsg.Granted}},
		"no grant that is revoked":     {kinds{floormsg.Granted, floormsg.Revoke}, nil},
		"the talker, despite a revoke": {kinds{floormsg.Granted, floormsg.Taken, floormsg.Revoke}, kinds{floormsg.Taken}},
		"idle, despite a revoke":       {kinds{floormsg.Idle, floormsg.Revoke}, kinds{floormsg.Idle}},
	} {
		leg := func(id uint64, announce bool) call.AddMediaLeg {
			return call.AddMediaLeg{
				Leg: id, Session: 1, Announce: announce, Rules: call.Rules{Relayed: true}, Media: &model.Media{Floor: &model.FloorChannel{}},
			}
		}
		floors := New(&journal.Journal{}, 1, nil, []call.AddMediaLeg{leg(client, false), leg(server, false)}, 1)
		for _, kind := range c.passed {
			floors.Receive(server, &floormsg.Message{Type: kind}, 1)
		}
		floors.Drain()

		sent := func() (sent kinds) {
			for _, m := range floors.Drain().Messages {
				sent = append(sent, m.Type)
			}
			return sent
		}
		floors.Apply(leg(client, true), 2)
		assert.Equal(t, c.repeated, sent(), "%s, after a re-INVITE", name)
		floors.Latched(client, 3)
		assert.Equal(t, c.repeated, sent(), "%s, once found behind its NAT", name)
	}
}
