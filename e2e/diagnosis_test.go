package e2e

import (
	"encoding/binary"
	"encoding/json"
	"fmt"
	"net/url"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"holdfast/internal/client/radio"
	"holdfast/internal/codec/floormsg"
	"holdfast/internal/model"
	"holdfast/internal/operator/api"
	"holdfast/internal/operator/audit"
	"holdfast/internal/testbed"
)

func TestTheHelpDeskSeesTheTargetAndCauseOfEachRefusal(t *testing.T) {
	tc := start(t, 3, func(c *testbed.Config) { c.System.Aliases = []testbed.Alias{{ID: desk, Users: []string{bob}}} })
	a := tc.register(ann, tc.Nodes[0])
	for callee, status := range map[string]int{bob: 480, desk: 404, testbed.ID("nobody"): 404} {
		_, err := a.CallUser(tc.ctx, callee)
		tc.refusal(err, status)
	}
	_, err := a.CallUser(tc.ctx, desk, radio.ToAlias(), radio.NoFallback())
	tc.refusal(err, 403)
	forgetful := tc.newDevice(tc.Radio(ann, tc.Nodes[1]), func(c *radio.Config) { c.Password = "wrong" })
	for range 2 {
		tc.refusal(forgetful.Register(tc.ctx), 403)
	}

	shown := tc.operate(tc.Nodes[2], "user", "ann")
	for _, line := range []string{
		`480 the callee is not registered.* \(to ` + bob,
		`404 that is a functional alias, and the request called it as a user \(to ` + desk,
		`404 there is no such user \(to ` + testbed.ID("nobody"),
		`403 nobody can take a call to the alias.* \(to ` + desk,
		`403 wrong user name or password \(REGISTER from [\d.]+ at n2, \d+ times\)`,
	} {
		assert.Regexp(t, line, shown)
	}
	assert.Regexp(t, `Refused +none`, tc.operate(tc.Nodes[2], "user", "bob"))

	for change, hint := range map[string]string{
		`{"password_digest": {"md5": "` + strings.Repeat("0", 32) + `"}}`:     "password_digest serves only MD5",
		`{"password": "secret", "public_identity": "sip:+15550100@ims.test"}`: "must give the public identity sip:+15550100@ims.test",
	} {
		tc.answer(tc.Nodes[1], 200, "PUT /v1/users/eve", change)
		tc.refusal(tc.newDevice(tc.Radio(testbed.ID("eve"), tc.Nodes[1])).Register(tc.ctx), 403)
		assert.Contains(t, tc.operate(tc.Nodes[1], "user", "eve"), hint)
	}
	assert.Len(t, tc.auditEvents(tc.Nodes[2], "kind=refused"), 4, "whoever has no password cannot write to the trail")
}

func (tc *testCluster) legsOf(via *testbed.Node, session string) map[string]api.Leg {
	var detail api.SessionDetail
	tc.must(json.Unmarshal([]byte(tc.answer(via, 200, "GET /v1/sessions/"+url.PathEscape(session), "")), &detail))
	legs := map[string]api.Leg{}
	for _, l := range detail.Legs {
		legs[l.User] = l
	}
	return legs
}

func TestALegShowsItsOwnLoss(t *testing.T) {
	testLegFigures(start(t, 3), func() error { return nil })
}

// testLegFigures sends without a gap until isRelaying, since a gap is not seen at the moment when the kernel takes a talker over.
func testLegFigures(tc *testCluster, isRelaying func() error) {
	t := tc.t
	a, b := tc.register(ann, tc.Nodes[0], pcmu).join(harbour), tc.register(bob, tc.Nodes[1], pcmu).join(harbour)
	witness, session := tc.Others(tc.leader())[0], tc.session(tc.Nodes[0]).Identity
	a.request(floormsg.Granted)
	before := tc.legsOf(witness, session)[ann]
	var sequence uint16
	send := func() {
		sequence++
		packet := binary.BigEndian.AppendUint16([]byte{0x80, 0}, sequence)
		packet = binary.BigEndian.AppendUint32(packet, 160*uint32(sequence))
		packet = binary.BigEndian.AppendUint32(packet, a.SSRC()+1)
		tc.must(a.SendRaw(radio.RTP, append(packet, make([]byte, 160)...)))
	}
	tc.eventually(func() error {
		send()
		return isRelaying()
	})
	for range 10 {
		sequence++
		for range 4 {
			send()
		}
	}
	var legs map[string]api.Leg
	tc.eventually(func() error {
		legs = tc.legsOf(witness, session)
		if got := legs[ann]; got.Packets < before.Packets+41 || got.Lost != 10 || got.Jitter == 0 {
			return fmt.Errorf("the leg has %+v", got)
		}
		return nil
	})
	assert.Equal(t, "PCMU", legs[ann].Codec)
	assert.True(t, legs[ann].Reachable)
	assert.Zero(t, legs[bob].Lost)
	row := ann + ` +` + legs[ann].Address + ` +PCMU +none +\d+ +10 \(\d+\.\d%\) +\d+\.\d ms +\S+ ago`
	assert.Regexp(t, row, tc.operate(witness, "call", session))

	a.hangUp()
	b.hangUp()
	tc.awaitNoSessions(witness)
	tc.answer(witness, 404, "GET /v1/sessions/"+url.PathEscape(session), "")
	left := tc.auditEvents(witness, "kind=call-left&user=ann")
	require.Len(t, left, 1)
	assert.EqualValues(t, 10, left[0].Leg.Lost)
	assert.GreaterOrEqual(t, left[0].Leg.Packets, legs[ann].Packets)
}

func TestAnEmergencyKeepsThePlaceWhereItWasRaised(t *testing.T) {
	tc := start(t, 3)
	bridge, tunnel := &model.Position{Latitude: 50, Longitude: 8}, &model.Position{Latitude: 51.5, Longitude: 9}
	near := func(want *model.Position, got *audit.Position) {
		t.Helper()
		require.NotNil(t, got)
		assert.InDelta(t, want.Latitude, got.Latitude, 1e-4)
		assert.InDelta(t, want.Longitude, got.Longitude, 1e-4)
	}
	probe := tc.register(dan, tc.Nodes[0]).join(fire)
	victim := tc.leader()
	witness := tc.Others(victim)[0]
	probe.hangUp()
	a, b := tc.register(ann, witness), tc.register(bob, witness)
	l := a.join(fire, radio.Emergency(), radio.At(bridge))
	b.join(fire, radio.Emergency(), radio.At(tunnel))
	tc.must(a.ReportLocation(tc.ctx, tunnel))
	tc.eventually(func() error { return mentions(tc.answer(witness, 200, "GET /v1/users/ann", ""), `"latitude":51`) })
	victim.Kill()
	l.awaitLeaving(victim)

	emergency := tc.emergencies(witness)[0]
	near(bridge, emergency.Position)
	near(tunnel, emergency.Positions[bob])
	assert.Contains(t, tc.operate(witness, "emergencies"), ann+" raised it at "+emergency.Position.String())
	near(bridge, tc.auditEvents(witness, "kind=emergency-raised&user=ann")[0].Position)

	c := tc.register(cat, witness)
	tc.register(dispatcher, witness, autoAnswer)
	c.leg(c.CallUser(tc.ctx, dispatcher, radio.Emergency(), radio.At(tunnel)))
	near(tunnel, tc.emergencies(witness)[1].Position)
}

func TestARadiosKeepAlivesShowAsNeitherJitterNorLoss(t *testing.T) {
	tc := startAtVersion2(t, 1)
	n := tc.Nodes[0]
	d := tc.register(ann, n, pcmu, func(c *radio.Config) { c.KeepAlive = 100 * time.Millisecond })
	a := d.join(harbour)
	session := tc.session(n).Identity
	tc.must(a.Send(make([]byte, 160)))
	var got api.Leg
	tc.eventually(func() error {
		if got = tc.legsOf(n, session)[ann]; got.Packets < 5 {
			return fmt.Errorf("the leg has %+v", got)
		}
		return nil
	})
	assert.Zero(t, got.Jitter)
	assert.Zero(t, got.Lost)
	// A wrong number shows as a loss only if it happens to be near the voice's.
	var numbers []uint16
	for _, sent := range d.traffic() {
		if !sent.Received && len(sent.Data) >= 12 && sent.Data[0] == 0x80 && binary.BigEndian.Uint32(sent.Data[8:]) == a.SSRC() {
			numbers = append(numbers, binary.BigEndian.Uint16(sent.Data[2:]))
		}
	}
	require.NotEmpty(t, numbers)
	for _, number := range numbers {
		assert.Contains(t, []uint16{numbers[0], numbers[0] + 1}, number)
	}
}
