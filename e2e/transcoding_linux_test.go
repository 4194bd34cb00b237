package e2e

import (
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"holdfast/internal/client/audio"
	"holdfast/internal/client/radio"
	"holdfast/internal/codec/floormsg"
	"holdfast/internal/codec/payload"
	"holdfast/internal/testbed"
)

// helpersOf returns the process IDs of a node's children.
func helpersOf(n *testbed.Node) (pids []int) {
	lists, _ := filepath.Glob(fmt.Sprintf("/proc/%d/task/*/children", n.PID()))
	for _, list := range lists {
		text, _ := os.ReadFile(list)
		for word := range strings.FieldsSeq(string(text)) {
			pid, _ := strconv.Atoi(word)
			pids = append(pids, pid)
		}
	}
	return pids
}

func TestTranscodingOutlivesItsHelperAndItsNode(t *testing.T) {
	tc := start(t, 3)
	var legs []leg
	for i, user := range []string{ann, bob, cat, dan, dispatcher} {
		legs = append(legs, tc.register(user, tc.Nodes[i%3], speaking([]string{"AMR-WB", "PCMA", "PCMA", "G722", "opus"}[i])).join(fire))
	}
	talker, listeners := legs[0], legs[1:]
	talker.request(floormsg.Granted)
	talker.sing(lowTone)
	allHear(lowTone, listeners...)
	leader := tc.leader()
	metrics, err := leader.Metrics(tc.ctx)
	tc.must(err)
	assert.EqualValues(t, 3, metrics.Sum("holdfast_media_transcoded_streams"), "one for each codec, however many listen in it")
	for _, l := range listeners {
		assert.Equal(t, talker.SSRC(), l.heard("")[0].SSRC, "the one that Floor Taken names")
	}

	for restarts, signal := range []syscall.Signal{syscall.SIGKILL, syscall.SIGSTOP} {
		for _, pid := range helpersOf(leader) {
			tc.must(syscall.Kill(pid, signal))
		}
		tc.awaitCount(leader, restarts+1, "holdfast_media_codec_helper_restarts_total")
		allHear(lowTone, listeners...)
	}

	orphans := helpersOf(leader)
	leader.Kill()
	allHear(lowTone, listeners...)
	tc.eventually(func() error {
		if status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", orphans[0])); err == nil && !strings.Contains(string(status), "zombie") {
			return errors.New("the helper has outlived its node")
		}
		return nil
	})
}

func TestAPrivateCallJoinsAnyTwoCodecs(t *testing.T) {
	tc := start(t, 1)
	caller, callee := tc.register(ann, tc.Nodes[0], speaking("opus")), tc.register(bob, tc.Nodes[0], speaking("AMR"), autoAnswer)
	calling, called := caller.leg(caller.CallUser(tc.ctx, bob, radio.FullDuplex())), callee.awaitInvite()
	calling.sing(lowTone)
	called.sing(highTone)
	called.hearsAnew(lowTone)
	calling.hearsAnew(highTone)
}

func TestVoiceThatWasKeptForACalleeIsTranscodedToo(t *testing.T) {
	tc := start(t, 1)
	caller := tc.register(ann, tc.Nodes[0])
	callee := tc.register(bob, tc.Nodes[0], pcmu, func(c *radio.Config) { c.Answering = radio.Unconfirmed })
	calling := caller.leg(caller.CallUser(tc.ctx, bob, radio.AutomaticCommencement(), radio.ImplicitRequest()))
	calling.awaitTalker(ann)
	payloads, err := highTone.encode(tc.sound(payload.AMRWB), calling.Format(), 35)
	tc.must(err)
	for _, packed := range payloads {
		tc.must(calling.Send(packed))
	}
	tc.awaitCount(tc.Nodes[0], len(payloads), "holdfast_media_packets_received_total")
	called := callee.awaitInvite()
	tc.must(called.Answer())
	called.hears(highTone)
}

func TestTheTerminalRadioTalksAndRecordsInEveryCodec(t *testing.T) {
	tc := start(t, 1)
	switchOn := func(user, codec string, args ...string) command {
		args = append([]string{"radio", strings.TrimPrefix(user, "sip:"), "--sip", tc.Nodes[0].SIP.String(), "--codec", codec}, args...)
		cmd := exec.Command(program, append(args, "--group", "fire")...)
		cmd.Env = []string{"HOLDFAST_PASSWORD=" + testbed.Password(user)}
		return tc.run("", cmd)
	}
	file := tc.file("tone.wav", string(audio.WAV(lowTone.samples(audio.SampleRate*4/5))))
	for i, codec := range radio.Codecs {
		heard, other := filepath.Join(t.TempDir(), "heard.wav"), radio.Codecs[(i+1)%len(radio.Codecs)].Name
		listener := switchOn(bob, other, "--record", heard, "--srtp")
		tc.eventually(func() error { return mentions(listener.output(), "in a call with") })
		talker := switchOn(ann, strings.ToLower(codec.Name), "--talk", file)
		require.NoError(t, talker.Wait(tc.ctx), talker.output())
		tc.eventually(func() error {
			_, after, _ := strings.Cut(listener.output(), "is talking")
			return mentions(after, "the floor is free")
		})
		tc.must(syscall.Kill(listener.PID(), syscall.SIGINT))
		require.NoError(t, listener.Wait(tc.ctx), listener.output())
		recording, err := os.ReadFile(heard)
		tc.must(err)
		samples := make([]int16, (len(recording)-wavHeader)/2)
		_, err = binary.Decode(recording[wavHeader:], binary.LittleEndian, samples)
		tc.must(err)
		require.NoError(t, lowTone.ends(narrow(samples, payload.Named(other))), "from %s to %s", codec.Name, other)
	}
}
