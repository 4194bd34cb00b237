package e2e

import (
	"context"
	"crypto/md5"
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"holdfast/internal/client/audio"
	"holdfast/internal/client/handset"
	"holdfast/internal/client/radio"
	"holdfast/internal/codec/floormsg"
	"holdfast/internal/model"
	"holdfast/internal/testbed"
)

func TestAnOperatorSeesAndEndsAnEmergency(t *testing.T) {
	tc := start(t, 3, func(c *testbed.Config) { c.System.Aliases = []testbed.Alias{{ID: desk, Users: []string{rookie}}} })
	n := tc.Nodes[2]
	assert.Equal(t, "No calls.\n", tc.operate(n, "sessions"))
	legs := tc.joinAtEachNode()
	legs[0].modify(radio.Emergency(), radio.Alert())
	legs[0].request(floormsg.Granted)
	assert.Regexp(t, `^3 nodes, 6 shards, 6 users, 3 groups, 1 call, 1 emergency\n(?s:.*)n3 .* up (?s:.*)\nEMERGENCY +`+fire,
		tc.operate(n, "status"))
	assert.Regexp(t, `\nEMERGENCY +`+fire+` +\w{16} +`+ann+` .* `+ann, tc.operate(n, "emergencies"))
	listed := regexp.MustCompile(`\n(\w{16}) +chat +` + fire + ` +EMERGENCY +n\d +3 +` + ann).FindStringSubmatch(tc.operate(n, "sessions"))
	require.NotNil(t, listed)
	assert.JSONEq(t, tc.answer(n, 200, "GET /v1/sessions", ""), tc.operate(n, "sessions", "--json"))

	tc.operate(n, "cancel", "fire")
	legs[1].awaitLevel(model.Normal)
	assert.Contains(t, tc.operate(n, "emergencies"), "\nALERT ")
	tc.operate(n, "cancel", "fire", "--alerts")
	assert.Equal(t, "No emergencies.\n", tc.operate(n, "emergencies"))
	assert.ErrorContains(t, n.Operate(tc.ctx, "cancel", listed[1]), "no such call in an emergency")
	assert.Contains(t, tc.operate(n, "call", "fire"), listed[1])
	assert.Contains(t, tc.complaint(n, "end", "rescue"), "the group "+rescue+" has no call")
	assert.Contains(t, tc.complaint(n, "end", "ann"), "'holdfast sessions' lists the calls")
	tc.operate(n, "end", "fire")
	require.ErrorIs(t, legs[2].awaitEnd(), radio.ErrReleased)

	r := tc.register(rookie, tc.Nodes[0], overTCP)
	tc.must(r.Activate(tc.ctx, desk))
	tc.must(r.Affiliate(tc.ctx, rescue))
	_, err := r.CallUser(tc.ctx, bob)
	tc.refusal(err, 403)
	assert.Regexp(t,
		`Devices +\S+ over TCP at n1(?s:.*)Affiliated to +`+rescue+`\nAliases +`+desk+
			`(?s:.*)Refused +\w+ ago: 403 107 user not authorised`,
		tc.operate(n, "user", "rookie"))
	var user struct{ Devices, Refusals []map[string]any }
	tc.must(json.Unmarshal([]byte(tc.operate(n, "user", rookie, "--json")), &user))
	assert.Len(t, user.Devices, 1)
	assert.Len(t, user.Refusals, 1)

	completing := tc.launch("", "__complete", "user", "--server", n.HTTP.String(), "--token", tc.Token, "d")
	assert.Contains(t, tc.succeeds(completing), "dan@holdfast.test\ndispatcher@holdfast.test\n:4")
	assert.Contains(t, tc.holdfast(append(tc.commandArgs(n, "__complete", "drain"), "n")...), "n1\nn2\nn3\n:4")

	tc.Nodes[0].Kill()
	tc.eventually(func() error {
		c := tc.launch("", "status", "--server", n.HTTP.String(), "--token", tc.Token)
		if c.Wait(tc.ctx) == nil {
			return mentions(c.output(), "a failure")
		}
		return mentions(c.output(), "not healthy: n1 is down")
	})
}

func TestTheTerminalRadioTalksFromAFile(t *testing.T) {
	tc := start(t, 2, withGroup(testbed.Group{ID: testbed.ID("wideband"), Codec: "EVS"}))
	switchOn := func(user string, n *testbed.Node, script string, args ...string) command {
		cmd := exec.Command(program, append([]string{"radio", strings.TrimPrefix(user, "sip:"), "--sip", n.SIP.String()}, args...)...)
		cmd.Env, cmd.Stdin = []string{"HOLDFAST_PASSWORD=" + testbed.Password(user)}, strings.NewReader(script)
		return tc.run("", cmd)
	}
	said := make([]int16, 25*audio.FrameSamples)
	for i := range said {
		said[i] = audio.Expand(byte(i % 100))
	}
	speech, heard := tc.file("mayday.wav", string(audio.WAV(said))), filepath.Join(t.TempDir(), "heard.wav")
	listener := switchOn(bob, tc.Nodes[1], "", "--group", "harbour", "--record", heard, "--transport", "tcp")
	tc.eventually(func() error { return mentions(listener.output(), "in a call with "+harbour) })
	talker := switchOn(ann, tc.Nodes[0], "", "--group", "harbour", "--emergency", "--talk", speech)
	require.NoError(t, talker.Wait(tc.ctx), talker.output())
	assert.True(t, tc.group(tc.Nodes[0], harbour).Emergency)
	tc.eventually(func() error {
		_, after, _ := strings.Cut(listener.output(), ann+" is talking")
		return errors.Join(mentions(listener.output(), "EMERGENCY"), mentions(after, "the floor is free"))
	})
	tc.must(syscall.Kill(listener.PID(), syscall.SIGINT))
	require.NoError(t, listener.Wait(tc.ctx), listener.output())
	recording, err := os.ReadFile(heard)
	tc.must(err)
	assert.Equal(t, audio.WAV(said), recording)
	tc.awaitNoSessions(tc.Nodes[0])

	alone := switchOn(ann, tc.Nodes[0], "", "--group", "rescue", "--emergency", "--talk", speech)
	tc.eventually(func() error { return mentions(alone.output(), "waiting for somebody to answer") })
	assert.True(t, tc.group(tc.Nodes[0], rescue).Emergency, "although nobody is there to answer")
	c := tc.register(cat, tc.Nodes[0], pcmu, autoAnswer)
	tc.must(c.Affiliate(tc.ctx, rescue))
	require.NoError(t, alone.Wait(tc.ctx), alone.output())

	script := switchOn(dan, tc.Nodes[0], "join rescue\nalert\ntalk "+tc.file("notes.txt", "hello")+"\n")
	assert.Contains(t, tc.refuses(script), "notes.txt: it is not a WAV file")
	assert.Equal(t, []string{dan}, tc.group(tc.Nodes[0], rescue).Alerts)
	assert.Contains(t, tc.refuses(switchOn(dan, tc.Nodes[0], "", "--group", "wideband")), "this radio offered PCMU: see --codec")
	assert.Contains(t, tc.refuses(switchOn(dan, tc.Nodes[0], "", "--password", "wrong")), "check the user and the password")
}

// Its affiliation brings an invitation, which crosses its own INVITE.
func TestTheTerminalRadioJoinsAGroupThatIsInAnEmergency(t *testing.T) {
	tc := start(t, 1)
	n := tc.Nodes[0]
	tc.register(ann, n, pcmu).join(harbour, radio.Emergency())
	speech := tc.file("speech.wav", string(audio.WAV(make([]int16, 5*audio.FrameSamples))))
	for _, user := range []string{bob, cat, dan} {
		cmd := exec.Command(program, "radio", strings.TrimPrefix(user, "sip:"), "--sip", n.SIP.String(), "--group", "harbour", "--talk", speech)
		cmd.Env = []string{"HOLDFAST_PASSWORD=" + testbed.Password(user)}
		joiner := tc.run("", cmd)

		require.NoError(t, joiner.Wait(tc.ctx), joiner.output())
		assert.NotContains(t, joiner.output(), "the server ended the call")
		tc.awaitSession(n, func(s testbed.Session) bool { return sameSet(s.Participants, ann) })
	}
}

func TestTheTerminalRadioTalksInItsOldCallAfterAnIsolation(t *testing.T) {
	tc := start(t, 3)
	n := tc.Nodes[1]
	commands, typed := io.Pipe()
	cmd := exec.Command(program, "radio", strings.TrimPrefix(ann, "sip:"), "--sip", n.SIP.String(), "--group", "harbour")
	cmd.Env, cmd.Stdin = []string{"HOLDFAST_PASSWORD=" + testbed.Password(ann)}, commands
	terminal := tc.run("", cmd)
	defer typed.Close()
	tc.eventually(func() error { return mentions(terminal.output(), "in a call with "+harbour) })
	tc.awaitReplicated()
	tc.loseQuorum(n)
	other := tc.register(bob, n, pcmu, staysAtItsNode, autoAnswer).join(harbour)
	tc.eventually(func() error { return mentions(terminal.output(), "answered a call") })
	tc.restart(tc.Others(n)...)
	other.follow()
	tc.eventually(func() error { return mentions(terminal.output(), "the call is over") })

	_, err := fmt.Fprintln(typed, "talk", tc.file("speech.wav", string(audio.WAV(make([]int16, 5*audio.FrameSamples)))))

	tc.must(errors.Join(err, typed.Close()))
	require.NoError(t, terminal.Wait(tc.ctx), terminal.output())
}

// A congested node refuses an affiliation, and never an emergency.
func TestTheTerminalRadiosEmergencyNeedsNoAffiliation(t *testing.T) {
	tc := start(t, 1)
	n := tc.Nodes[0]
	filter, err := net.ListenUDP("udp", &net.UDPAddr{IP: n.SIP.Addr().AsSlice()})
	tc.must(err)
	defer filter.Close()
	go func() {
		var client netip.AddrPort
		for buffer := make([]byte, 1<<16); ; {
			size, from, err := filter.ReadFromUDPAddrPort(buffer)
			switch {
			case err != nil:
				return
			case from == n.SIP:
				_, _ = filter.WriteToUDPAddrPort(buffer[:size], client)
			case !strings.HasPrefix(string(buffer[:size]), "PUBLISH"):
				client = from
				_, _ = filter.WriteToUDPAddrPort(buffer[:size], n.SIP)
			}
		}
	}()
	cmd := exec.Command(program, "radio", strings.TrimPrefix(ann, "sip:"), "--sip", filter.LocalAddr().String(),
		"--group", "rescue", "--emergency")
	cmd.Env = []string{"HOLDFAST_PASSWORD=" + testbed.Password(ann)}
	caller := tc.run("", cmd)
	tc.eventually(func() error { return mentions(caller.output(), "in a call with "+rescue) })
	assert.True(t, tc.group(n, rescue).Emergency)
}

func TestTheTerminalRadioCanBeAnyKindOfUser(t *testing.T) {
	tc := start(t, 1, withSettings(map[string]any{"service_identity": testbed.ID("ptt")}))
	n, login := tc.Nodes[0], []byte("ann@holdfast.test:holdfast.test:x")
	for _, c := range []struct{ user, flags string }{
		{fmt.Sprintf(`{"password_digest": "%x"}`, sha256.Sum256(login)), ""},
		{fmt.Sprintf(`{"password_digest": "%x"}`, md5.Sum(login)), "--digest md5"},
		{`{"password": "x", "public_identity": "tel:+15550143"}`, "--public-identity tel:+15550143"},
		{`{"password": "x", "public_identity": "sip:+15550142@ims.test"}`, "--public-identity +15550142@ims.test"},
	} {
		tc.answer(n, 200, "PUT /v1/users/ann", c.user)
		cmd := exec.Command(program, append([]string{"radio", ann, "--sip", n.SIP.String(), "--password", "x", "--service-identity", "ptt"},
			strings.Fields(c.flags)...)...)
		cmd.Stdin = strings.NewReader("join harbour\n")
		assert.Contains(t, tc.succeeds(tc.run("", cmd)), "in a call with "+harbour, c.user)
	}
}

func TestTheTerminalRadioStaysRegisteredThroughALongCommand(t *testing.T) {
	tc := start(t, 1)
	ctx, stop := context.WithCancel(tc.ctx)
	defer stop()
	ended := make(chan error, 1)
	go func() {
		brief := tc.Radio(ann, tc.Nodes[0])
		brief.Expires = time.Second
		ended <- handset.Run(ctx, handset.Config{Radio: brief, InitialCommands: []string{"wait 2h"}, Print: func(string) {}})
	}()
	tc.awaitCount(tc.Nodes[0], 6, "holdfast_sip_requests_received_total", "REGISTER") // Three times, each with its challenge.
	stop()
	require.NoError(t, <-ended)
}

func TestATraceFollowsOneUserAcrossNodes(t *testing.T) {
	tc := start(t, 3)
	capture := filepath.Join(t.TempDir(), "ann.pcap")
	tracing := tc.launch("", "trace", "ann", "--full", "--pcap", capture, "--server", tc.Nodes[2].HTTP.String(), "--token", tc.Token)
	tc.eventually(func() error { return mentions(tracing.output(), "tracing "+ann) })

	b := tc.register(bob, tc.Nodes[0], autoAnswer)
	a := tc.register(ann, tc.Nodes[0])
	private := a.leg(a.CallUser(tc.ctx, bob))
	private.request(floormsg.Granted)
	private.hangUp()
	b.join(fire)
	tc.register(ann, tc.Nodes[1], overTCP)
	tc.eventually(func() error {
		_, overTCP, _ := strings.Cut(tracing.output(), "  TCP ")
		return mentions(overTCP, "<-- 200 OK (REGISTER)")
	})
	tc.must(syscall.Kill(tracing.PID(), syscall.SIGINT))
	require.NoError(t, tracing.Wait(tc.ctx))

	out := tracing.output()
	assert.Regexp(t,
		`(?s)user +n1 +n2 +n3\n.*\|-- REGISTER -+>\| +\| +\|  UDP.*\|<-- 401 .*`+
			`\|-- INVITE -.*\|<-- 200 OK \(INVITE\).*\|-- ACK .*\|-- BYE .*\|-- REGISTER -+>\| +\|  TCP`, out)
	assert.Regexp(t, `(?s)\|-- Floor Request -.*\|<-- Floor Granted -[^\n]*for 30 s`, out)
	assert.NotContains(t, out, "Floor Taken", "that message is the callee's")
	assert.NotContains(t, out, "<-- INVITE", "that leg is the callee's")
	assert.NotContains(t, out, fire)
	file, err := os.ReadFile(capture)
	tc.must(err)
	assert.Contains(t, out, `response="xxxxxxxx`)
	assert.NotRegexp(t, `response="[0-9a-f]`, out+string(file))

	decoded, err := exec.CommandContext(tc.ctx, "tshark", "-r", capture, "-Y", `sip || rtcp.app.name == "MCPT"`,
		"-T", "fields", "-e", "frame.number").Output()
	tc.must(err)
	assert.Len(t, strings.Fields(string(decoded)), len(regexp.MustCompile(`(?m)^\S+ \|`).FindAllString(out, -1)))
}
