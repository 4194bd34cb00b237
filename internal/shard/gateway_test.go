package shard

import (
	"context"
	"testing"

	"github.com/stretchr/testify/require"

	"holdfast/internal/directory"
	"holdfast/internal/model"
	"holdfast/internal/operator/provision"
)

const (
	telephone = "tel:+15550199"
	// The gateway's addresses are the hosts of two more radios.
	gateways = `
roles: {dispatcher: {allow: [all, phone-call]}}
gateways: [{name: pstn, addresses: [127.0.1.10, 127.0.1.11], prefixes: +1}]
groups: [{id: "sip:chat@x", members: "sip:bob@x", phone_number: +15550100, phone_callers: anyone}]
`
)

// withGateway returns the two addresses of a gateway.
func (s *sim) withGateway() (first, second *simRadio) {
	_, _, err := s.directory.Update(context.Background(), directory.Update{
		Edit: provision.File("", []byte(gateways), nil, false), Progress: func(string) {},
	})
	require.NoError(s.t, err)
	first, second = newSimRadio(s, telephone, 10), newSimRadio(s, telephone, 11)
	first.gateway, second.gateway = "pstn", "pstn"
	s.radios["first"], s.radios["second"] = first, second
	require.NoError(s.t, s.directory.EditRegistration(context.Background(), telephone, func(r *model.Registration) { r.Bindings = nil }))
	s.run(100)
	return first, second
}

// dial makes a plain phone's call to a user, a group or a telephone.
func (r *simRadio) dial(callee string) {
	d := r.newDialog("", "")
	msg := &model.Message{Method: "INVITE", Plain: true, Body: &model.Body{Media: r.sdp(d, false)}}
	msg.Body.Media.Floor = nil
	if r.sim.directory.Group(callee) != nil {
		msg.Group = callee
	} else {
		msg.Body.Recipients = &model.ResourceList{Uris: []string{callee}}
	}
	r.request(d, msg, r.note)
}

func TestAnyNodeMayDieAfterAnyStepOfATelephoneCall(t *testing.T) {
	for name, c := range map[string]struct {
		dial    func(s *sim)
		answers string
		parties []string
	}{
		"out, past a silent address": {func(s *sim) { s.radios["dee"].dial(telephone) }, "dee 200", []string{"dee", "second"}},
		"in, to a user":              {func(s *sim) { s.radios["second"].dial(id("bob")) }, "second 200", []string{"bob", "second"}},
		"in, to a group":             {func(s *sim) { s.radios["second"].dial(id("chat")) }, "second 200", []string{"second"}},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			play := func(victim, atStep int) (steps int) {
				s := newSim(t, 1)
				first, second := s.withGateway()
				first.deaf = true
				s.onStep = func() {
					steps++
					if steps == atStep {
						s.kill(s.nodes[victim])
					}
				}
				c.dial(s)
				s.run(5 * model.Second)
				s.onStep = func() {}
				s.run(40 * model.Second)
				require.Equal(t, c.answers, s.answers(), "n%d died at step %d\n%v", victim, atStep, s)
				for _, party := range c.parties {
					d := s.radios[party].call()
					require.True(t, d != nil && d.node.alive && d.media.Addr() == s.leader.host, "%s: n%d died at step %d\n%v", party, victim, atStep, s)
				}

				second.hangUp(second.call())
				s.run(40 * model.Second)
				require.Nil(t, second.call(), "the telephone was in the call twice\n%v", s)
				require.Empty(t, s.state())
				s.checkNobodyRings()
				s.checkNothingLeaks()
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
