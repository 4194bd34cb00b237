package e2e

import (
	"encoding/base64"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"holdfast/internal/client/radio"
	"holdfast/internal/codec/floormsg"
	"holdfast/internal/model"
	"holdfast/internal/testbed"
)

// How a private call reaches its callee.

func unconfirmed(c *radio.Config) { c.Answering = radio.Unconfirmed }

// ringing waits for an INVITE at each device.
func ringing(devices ...*device) (legs []leg) {
	devices[0].tc.t.Helper()
	for _, d := range devices {
		legs = append(legs, d.awaitInvite())
	}
	return legs
}

func TestAllOfAUsersDevicesRingAndTheFirstAnswerWins(t *testing.T) {
	tc := start(t, 3)
	caller := tc.register(ann, tc.Nodes[0])
	handheld, console := tc.register(bob, tc.Nodes[1]), tc.register(bob, tc.Nodes[2], overTCP)
	out := caller.leg(caller.Dial(model.Private, bob))
	in := ringing(handheld, console)
	tc.must(in[1].Answer())
	require.ErrorIs(t, in[0].awaitEnd(), radio.ErrCancelled)
	tc.must(out.Answered(tc.ctx))
	talkInTurn(out, in[1])
}

func TestOnlyTheDesignatedDeviceRings(t *testing.T) {
	const designated = "urn:uuid:00000000-0000-4000-8000-000000000b0b"
	tc := start(t, 3, func(c *testbed.Config) {
		c.System.Users[slices.Index(c.System.UserIDs(), bob)].PrivateCallDevice = designated
	})
	caller, other := tc.register(ann, tc.Nodes[0]), tc.register(bob, tc.Nodes[1], autoAnswer)
	_, err := caller.CallUser(tc.ctx, bob)
	tc.refusal(err, 480)

	callee := tc.register(bob, tc.Nodes[2], autoAnswer, func(c *radio.Config) { c.Instance = designated })
	talkInTurn(caller.leg(caller.CallUser(tc.ctx, bob)), callee.awaitInvite())
	assert.Empty(t, other.Calls.Drain())
}

func TestVoiceBeforeTheAnswerArrivesWholeAndInOrder(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		option   radio.Option
		finished bool
	}{
		"while the caller talks on":     {radio.ImplicitRequest(), false},
		"after the caller has finished": {radio.ImplicitRequest(), true},
		"in full duplex":                {radio.FullDuplex(), false},
	} {
		t.Run(name, func(t *testing.T) {
			tc := start(t, 3)
			caller, callee := tc.register(ann, tc.Nodes[0]), tc.register(bob, tc.Nodes[1], unconfirmed)
			out := caller.leg(caller.CallUser(tc.ctx, bob, radio.AutomaticCommencement(), c.option))
			answer, in := out.awaitSIP("INVITE", 200), callee.awaitInvite()
			assert.Equal(t, "Unconfirmed", answer.Header("P-Answer-State"))

			said := out.count(nil, 25)
			sent := slices.DeleteFunc(out.traffic(), func(d radio.Datagram) bool { return d.Received || d.Channel == radio.SIP })
			tc.awaitCount(tc.leader(), len(sent), "holdfast_media_packets_received_total")
			if c.finished {
				tc.must(out.ReleaseFloor(tc.ctx))
			}
			assert.Empty(t, in.heard(""))
			tc.must(in.Answer())
			if !c.finished {
				said = out.count(said, 25)
			}
			in.hearsExactly(said)

			if answer.Body.Media.Floor == nil {
				in.speak().reaches(out)
				return
			}
			assert.Equal(t, ann, in.awaitFloor(floormsg.Taken).GrantedParty)
			if !c.finished {
				tc.must(out.ReleaseFloor(tc.ctx))
			}
			in.awaitFloor(floormsg.Idle)
			talkInTurn(in, out)
		})
	}
}

// count says some more numbers, and returns all that has been said.
func (l leg) count(said []string, more int) []string {
	l.tc.t.Helper()
	l.tc.must(l.Talk(l.tc.ctx, func() []byte {
		more--
		if more < 0 {
			return nil
		}
		said = append(said, fmt.Sprint(len(said)))
		return []byte(said[len(said)-1])
	}))
	return said
}

func (d *device) hearsExactly(said []string) {
	d.tc.t.Helper()
	d.tc.eventually(func() error {
		var heard []string
		for _, v := range d.heard("") {
			heard = append(heard, string(v.Payload))
		}
		if !slices.Equal(heard, said) {
			return fmt.Errorf("%s has heard %v, not %v", d.User(), heard, said)
		}
		return nil
	})
}

func TestAnUnconfirmedAnswerThatNeverComesEndsTheCall(t *testing.T) {
	tc := start(t, 1, withSettings(map[string]any{"ring_timeout": "2s"}))
	caller, callee := tc.register(ann, tc.Nodes[0]), tc.register(bob, tc.Nodes[0], unconfirmed)
	out := caller.leg(caller.CallUser(tc.ctx, bob, radio.AutomaticCommencement(), radio.ImplicitRequest()))
	out.speak()
	require.ErrorIs(t, out.awaitEnd(), radio.ErrReleased)
	require.ErrorIs(t, callee.awaitInvite().awaitEnd(), radio.ErrCancelled)
	tc.awaitNoSessions(tc.Nodes[0])
}

func TestKeyMaterialPassesByteForByte(t *testing.T) {
	tc := start(t, 3)
	// keyed returns a device whose SDP has MIKEY messages for the session and for the audio, and their lines.
	keyed := func(user string, edge *testbed.Node) (*device, []string) {
		mikey := func(level string) string {
			return "mikey " + base64.StdEncoding.EncodeToString([]byte(strings.Repeat("\xfb\xff\x00"+user+level, 16)))
		}
		return tc.register(user, edge, autoAnswer, func(c *radio.Config) {
			c.EditSDP = func(m *model.Media) {
				m.Keying, m.Audio.Keying = []string{mikey("session")}, []string{"key-mgmt:" + mikey("audio")}
				m.Audio.Profile = "RTP/SAVP"
			}
		}), []string{"a=key-mgmt:" + mikey("session"), "m=audio", "a=key-mgmt:" + mikey("audio")}
	}
	keysIn := func(msg radio.Message) (lines []string) {
		for line := range strings.SplitSeq(msg.String(), "\r\n") {
			if strings.HasPrefix(line, "a=key-mgmt") {
				lines = append(lines, line)
			} else if strings.HasPrefix(line, "m=audio") {
				lines = append(lines, "m=audio")
			}
		}
		return lines
	}
	caller, offered := keyed(ann, tc.Nodes[0])
	callee, answered := keyed(bob, tc.Nodes[1])
	out, in := caller.leg(caller.CallUser(tc.ctx, bob)), callee.awaitInvite()
	assert.Equal(t, offered, keysIn(in.Invitation()))
	assert.Equal(t, answered, keysIn(out.awaitSIP("INVITE", 200)))
	talkInTurn(out, in)

	tc.leader().Kill()
	assert.Equal(t, answered, keysIn(out.awaitSIP("INVITE", 0)), "a new leader offers the same keys")
}

func TestAPrivateEmergencyOutlivesItsCallAndEveryNode(t *testing.T) {
	tc := start(t, 3)
	caller, callee := tc.register(ann, tc.Nodes[0]), tc.register(bob, tc.Nodes[1], autoAnswer)
	tc.register(cat, tc.Nodes[2], autoAnswer)
	// Only a caller who is in an emergency with the callee may use its priority without raising one.
	urgently := radio.WithPriority(radio.EmergencyPriority)
	refused := func(to string) {
		t.Helper()
		_, err := caller.CallUser(tc.ctx, to, urgently)
		tc.refusal(err, 403)
	}
	refused(bob)
	caller.leg(caller.CallUser(tc.ctx, bob, radio.Emergency())).hangUp()
	require.ErrorIs(t, callee.awaitInvite().awaitEnd(), radio.ErrReleased)
	tc.awaitNoSessions(tc.Nodes[0])

	for _, n := range tc.Nodes {
		n.Kill()
	}
	tc.restart(tc.Nodes...)
	refused(cat)
	out, in := caller.leg(caller.CallUser(tc.ctx, bob, urgently)), callee.awaitInvite()
	assert.Equal(t, radio.EmergencyPriority, in.Invitation().Header("Resource-Priority"))
	out.modify(radio.CancelEmergency())
	out.hangUp()
	refused(bob)
}
