package e2e

import (
	"fmt"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"holdfast/internal/client/radio"
	"holdfast/internal/testbed"
)

// concurrentCalls is how many calls SIPp has open at once.
const concurrentCalls = 5

// sipp starts a scenario as Ann's one device. The result waits until all its calls have succeeded.
func (w *world) sipp(scenario string, calls int, to string) (succeeds func()) {
	w.t.Helper()
	file, err := filepath.Abs(filepath.Join("testdata", scenario+".xml"))
	w.must(err)
	host, count := w.ClientAddress(1).String(), fmt.Sprint(calls)
	cmd := exec.Command("sipp", w.Nodes[0].SIP.String(), "-sf", file, "-m", count, "-l", count, "-r", "100", "-nostdin",
		"-i", host, "-p", "5070", "-bind_local", "-mi", host, "-mp", "6000", "-ci", host,
		"-key", "user", nameOf(ann), "-key", "domain", testbed.Domain, "-key", "to", to,
		"-au", nameOf(ann), "-ap", testbed.Password(ann))
	var output strings.Builder
	cmd.Dir, cmd.Stdout, cmd.Stderr = w.t.TempDir(), &output, &output
	process, err := testbed.Launch(cmd)
	w.must(err)
	w.t.Cleanup(func() {
		if process.Kill(); w.t.Failed() {
			w.t.Logf("SIPp's %s:\n%s", scenario, &output)
		}
	})
	return func() {
		w.t.Helper()
		w.must(process.Wait(w.ctx))
	}
}

// startWithSIPp registers SIPp, and affiliates it and Bob to the rescue group.
func startWithSIPp(t *testing.T, bobs ...trait) (*world, *device) {
	w := start(t, 3)
	w.sipp("register", 1, "")()
	w.sipp("configuration", 1, "")() // Until it listens, the server retransmits.
	w.must(w.switchOn(w.Radio(ann, w.Nodes[0])).Affiliate(w.ctx, rescue))
	return w, w.affiliate(bob, rescue, w.Nodes[1], append(bobs, pcmu)...)
}

func TestSIPpMakesPrivateCalls(t *testing.T) {
	w, callee := startWithSIPp(t)
	succeeds := w.sipp("private_call", concurrentCalls, bob)
	var ringing []leg
	for range concurrentCalls {
		ringing = append(ringing, callee.invited())
	}
	for _, l := range ringing {
		w.must(l.Answer())
	}
	succeeds()
	for _, l := range ringing {
		require.ErrorIs(t, l.awaitEnd(), radio.ErrReleased)
	}
	w.awaitNoSessions(w.Nodes[2])
}

func TestSIPpMakesAGroupCall(t *testing.T) {
	w, member := startWithSIPp(t, autoAnswer)
	w.sipp("group_call", 1, rescue)()
	require.ErrorIs(t, member.invited().awaitEnd(), radio.ErrReleased)
	w.awaitNoSessions(w.Nodes[2])
}

func TestSIPpAnswersPrivateAndGroupCalls(t *testing.T) {
	w, caller := startWithSIPp(t)
	succeeds := w.sipp("answer", concurrentCalls, "")
	calls := []leg{caller.leg(caller.CallGroup(w.ctx, rescue))}
	for len(calls) < concurrentCalls {
		calls = append(calls, caller.leg(caller.CallUser(w.ctx, ann)))
	}
	for _, l := range calls {
		l.hangUp()
	}
	succeeds()
	w.awaitNoSessions(w.Nodes[2])
}
