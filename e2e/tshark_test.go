package e2e

import (
	"fmt"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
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

// faulty is wider than _ws.malformed, which misses bad padding and unknown fields.
const faulty = `_ws.malformed || _ws.expert.severity >= "Warning"`

// repertoire is what tshark must have found in the server's datagrams, by field.
var repertoire = map[string]string{
	"frame.protocols":  "sip sdp mime_multipart xml rtp rtcp",
	"sip.Method":       "INVITE ACK CANCEL BYE UPDATE INFO MESSAGE NOTIFY",
	"sip.Status-Code":  "100 180 183 200 300 401 403 407 487",
	"xml.tag":          "mcpttinfo conference-info location-info",
	"presence.entity":  "ann@" + testbed.Domain,
	"rtcp.pt":          "200 202 204",
	"rtcp.app.name":    "MCPT",
	"rtcp.app.subtype": "1 2 3 5 6 9 10",
}

func TestTsharkDecodesAllThatTheServerSends(t *testing.T) {
	tc := start(t, 3, withAliases(testbed.Alias{ID: signaller, Users: []string{dan, dispatcher},
		Areas: []testbed.Area{yard(southWest, dan, dispatcher)}}))
	var datagrams []radio.Datagram
	for _, d := range slices.Concat(tc.playAliasCalls(), tc.playRichCall()) {
		datagrams = append(datagrams, d.traffic()...)
	}
	slices.SortStableFunc(datagrams, func(a, b radio.Datagram) int { return a.At.Compare(b.At) })
	assert.Empty(t, tc.tshark(datagrams, "-Y", faulty, "-V"))

	fields := slices.Sorted(maps.Keys(repertoire))
	args := []string{"-T", "fields", "-E", "aggregator=|"}
	for _, field := range fields {
		args = append(args, "-e", field)
	}
	frames := strings.Split(strings.TrimSuffix(tc.tshark(datagrams, args...), "\n"), "\n")
	require.Len(t, frames, len(datagrams))
	seen := map[string]bool{}
	for i, frame := range frames {
		if !datagrams[i].Received {
			continue
		}
		values := strings.Split(frame, "\t")
		protocols := strings.Split(values[slices.Index(fields, "frame.protocols")], ":")
		assert.Contains(t, protocols, dissectors[datagrams[i].Channel], "frame %d", i+1)
		assert.NotContains(t, protocols, "data", "frame %d has a part that was not decoded", i+1)
		for j, field := range fields {
			for _, value := range strings.FieldsFunc(values[j], func(r rune) bool { return strings.ContainsRune("|:<> ", r) }) {
				seen[field+" "+value] = true
			}
		}
	}
	for field, values := range repertoire {
		for value := range strings.FieldsSeq(values) {
			assert.True(t, seen[field+" "+value], "tshark saw no %s %s", field, value)
		}
	}

	// tshark can tell: a floor message whose last field overruns it is reported.
	i := slices.IndexFunc(datagrams, func(d radio.Datagram) bool { return d.Received && d.Channel == radio.FloorControl })
	broken := datagrams[i]
	broken.Data = slices.Clone(broken.Data)
	broken.Data[len(broken.Data)-3] = 0xff
	assert.NotEmpty(t, tc.tshark([]radio.Datagram{broken}, "-Y", faulty))
}

var dissectors = map[radio.Channel]string{radio.SIP: "sip", radio.RTP: "rtp", radio.RTCP: "rtcp", radio.FloorControl: "rtcp"}

// tshark reads the datagrams, and returns what it prints. It is told what each of the
// server's ports carries, as a new leader's first packets come before any SDP that names them.
func (tc *testCluster) tshark(datagrams []radio.Datagram, args ...string) string {
	tc.t.Helper()
	file := filepath.Join(tc.t.TempDir(), "call.pcap")
	tc.must(os.WriteFile(file, pcap(datagrams), 0o600))
	ports := map[uint16]radio.Channel{}
	for _, d := range datagrams {
		if d.Received {
			ports[d.From.Port()] = d.Channel
		} else {
			ports[d.To.Port()] = d.Channel
		}
	}
	for _, port := range slices.Sorted(maps.Keys(ports)) {
		args = append(args, "-d", fmt.Sprintf("udp.port==%d,%s", port, dissectors[ports[port]]))
	}
	var complaints strings.Builder
	cmd := exec.CommandContext(tc.ctx, "tshark", append([]string{"-n", "-r", file}, args...)...)
	cmd.Stderr = &complaints
	out, err := cmd.Output()
	require.NoError(tc.t, err, complaints.String())
	return string(out)
}

// playAliasCalls makes the server send what aliases and locations add. The devices that it returns have deregistered.
func (tc *testCluster) playAliasCalls() []*device {
	caller, quick := tc.register(ann, tc.Nodes[0], pcmu), tc.activate(dan, signaller, tc.Nodes[1], pcmu, unconfirmed)
	slow := tc.activate(dispatcher, signaller, tc.Nodes[2], pcmu, missingCancels)
	aliases, err := quick.WatchAliases(tc.ctx)
	tc.must(err)
	tc.awaitNotify(aliases, holding(signaller))
	tc.must(aliases.Unsubscribe(tc.ctx))
	tc.must(caller.ReportLocation(tc.ctx, southWest))

	out := caller.leg(caller.Dial(model.FirstToAnswer, signaller, radio.ToAlias(), radio.At(southWest)))
	in := ringing(quick, slow)
	tc.must(in[0].Answer())
	out.wonBy(dan)
	tc.must(in[1].Answer())
	out.hangUp()
	for _, l := range in {
		require.ErrorIs(tc.t, l.awaitEnd(), radio.ErrReleased)
	}

	tc.must(slow.Deregister(tc.ctx))
	caller.leg(caller.CallAlias(tc.ctx, signaller, radio.AutomaticCommencement())).hangUp()
	require.ErrorIs(tc.t, quick.awaitInvite().awaitEnd(), radio.ErrCancelled)
	tc.must(caller.Deregister(tc.ctx))
	tc.must(quick.Deregister(tc.ctx))
	tc.awaitNoSessions(tc.Nodes[0])
	return []*device{caller, quick, slow}
}

// playRichCall makes the server send every kind of message that a group call has, and returns who took part.
func (tc *testCluster) playRichCall() []*device {
	caller := tc.affiliate(ann, rescue, tc.Nodes[0], pcmu, correctable)
	member := tc.affiliate(bob, rescue, tc.Nodes[1], pcmu, queueing, autoAnswer)
	novice := tc.affiliate(rookie, rescue, tc.Nodes[2], pcmu, autoAnswer)
	phone := tc.register(cat, tc.Nodes[2], plainPhone)

	affiliations, err := caller.WatchAffiliations(tc.ctx)
	tc.must(err)
	tc.awaitNotify(affiliations, affiliatedTo(rescue))
	private := caller.leg(caller.Dial(model.Private, cat))
	private.await("ringing", func(s radio.State) bool { return s.Phase == radio.Ringing })
	private.hangUp()
	require.ErrorIs(tc.t, phone.awaitInvite().awaitEnd(), radio.ErrCancelled)

	a, b, c := caller.leg(caller.CallGroup(tc.ctx, rescue, radio.ImplicitRequest())), member.awaitInvite(), novice.awaitInvite()
	dialled := phone.join(rescue)
	conference, err := a.WatchConference(tc.ctx)
	tc.must(err)
	tc.awaitNotify(conference, connected(ann, bob, cat, rookie))
	speech := a.takeFloor()
	speech.reaches(b, c, dialled)
	b.request(floormsg.QueuePositionInfo)
	c.request(floormsg.Deny)

	c.modify(radio.Emergency(), radio.Alert(), radio.ImplicitRequest())
	c.awaitSIP("INFO", 0)
	a.awaitFloor(floormsg.Revoke)
	speech.stopAndRelease()
	a.awaitLevel(model.Emergency)
	_, err = c.Modify(tc.ctx, radio.CancelEmergency())
	tc.refusal(err, 403)
	tc.must(caller.SendMessage(tc.ctx, rescue, radio.Alert()))
	member.awaitMessage(func(info *model.Info) bool { return info.Alert == model.True })

	speech = c.takeFloor()
	speech.reaches(a, b, dialled)
	victim := tc.leader()
	victim.Kill()
	for _, l := range []leg{a, b, c, dialled} {
		l.awaitLeaving(victim)
	}
	speech.reaches(a, b, dialled)
	speech.stopAndRelease()
	b.awaitTalker(bob)
	tc.must(b.ReleaseFloor(tc.ctx))

	a.correctPriority()
	for _, l := range []leg{a, b, dialled} {
		l.hangUp()
	}
	require.ErrorIs(tc.t, c.awaitEnd(), radio.ErrReleased)
	tc.awaitNoSessions(tc.Others(victim)[0])
	return []*device{caller, member, novice, phone}
}
