package e2e

import (
	"fmt"
	"net/netip"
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
func (tc *testCluster) sipp(scenario string, calls int, to string) (succeeds func()) {
	tc.t.Helper()
	count := fmt.Sprint(calls)
	return tc.launchSIPp(scenario, tc.ClientAddress(1), tc.Nodes[0].SIP.String(), "-m", count, "-l", count, "-r", "100",
		"-key", "user", nameOf(ann), "-key", "domain", testbed.Domain, "-key", "to", to,
		"-au", nameOf(ann), "-ap", testbed.Password(ann))
}

// launchSIPp starts a scenario on port 5070 of a host.
func (tc *testCluster) launchSIPp(scenario string, address netip.Addr, args ...string) (succeeds func()) {
	tc.t.Helper()
	file, err := filepath.Abs(filepath.Join("testdata", scenario+".xml"))
	tc.must(err)
	host := address.String()
	cmd := exec.Command("sipp", append(args, "-sf", file, "-nostdin",
		"-i", host, "-p", "5070", "-bind_local", "-mi", host, "-mp", "6000", "-ci", host)...)
	var output strings.Builder
	cmd.Dir, cmd.Stdout, cmd.Stderr = tc.t.TempDir(), &output, &output
	process, err := testbed.Launch(cmd)
	tc.must(err)
	tc.t.Cleanup(func() {
		process.Kill()
		if tc.t.Failed() {
			tc.t.Logf("SIPp's %s:\n%s", scenario, &output)
		}
	})
	return func() {
		tc.t.Helper()
		tc.must(process.Wait(tc.ctx))
	}
}

// startWithSIPp registers SIPp, and affiliates it and Bob to the rescue group.
func startWithSIPp(t *testing.T, bobOptions ...radioOption) (*testCluster, *device) {
	tc := start(t, 3)
	tc.sipp("register", 1, "")()
	tc.sipp("configuration", 1, "")() // Until it listens, the server retransmits.
	tc.must(tc.newDevice(tc.Radio(ann, tc.Nodes[0])).Affiliate(tc.ctx, rescue))
	return tc, tc.affiliate(bob, rescue, tc.Nodes[1], append(bobOptions, pcmu)...)
}

func TestSIPpMakesPrivateCalls(t *testing.T) {
	tc, callee := startWithSIPp(t)
	succeeds := tc.sipp("private_call", concurrentCalls, bob)
	var ringing []leg
	for range concurrentCalls {
		ringing = append(ringing, callee.awaitInvite())
	}
	for _, l := range ringing {
		tc.must(l.Answer())
	}
	succeeds()
	for _, l := range ringing {
		require.ErrorIs(t, l.awaitEnd(), radio.ErrReleased)
	}
	tc.awaitNoSessions(tc.Nodes[2])
}

func TestSIPpMakesAGroupCall(t *testing.T) {
	tc, member := startWithSIPp(t, autoAnswer)
	tc.sipp("group_call", 1, rescue)()
	require.ErrorIs(t, member.awaitInvite().awaitEnd(), radio.ErrReleased)
	tc.awaitNoSessions(tc.Nodes[2])
}

func TestSIPpAnswersPrivateAndGroupCalls(t *testing.T) {
	tc, caller := startWithSIPp(t)
	succeeds := tc.sipp("answer", concurrentCalls, "")
	calls := []leg{caller.leg(caller.CallGroup(tc.ctx, rescue))}
	for len(calls) < concurrentCalls {
		calls = append(calls, caller.leg(caller.CallUser(tc.ctx, ann)))
	}
	for _, l := range calls {
		l.hangUp()
	}
	succeeds()
	tc.awaitNoSessions(tc.Nodes[2])
}
