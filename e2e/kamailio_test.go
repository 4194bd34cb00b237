package e2e

import (
	"fmt"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"holdfast/internal/client/radio"
	"holdfast/internal/model"
	"holdfast/internal/testbed"
)

// coreHost is the client address that is trusted as a core.
const coreHost = 50

func withCore(c *testbed.Config) { c.TrustedClients = []int{coreHost} }

const corePassword = "the core's own"

// kamailio starts the manual's configuration in front of the node with a URI, and returns its address.
func (tc *testCluster) kamailio(next string, defines ...string) netip.AddrPort {
	address := netip.AddrPortFrom(tc.ClientAddress(coreHost), 5060)
	defines = append(defines, "CORE="+strconv.Quote(address.String()), "HOLDFAST="+strconv.Quote(next),
		"PASSWORD="+strconv.Quote(corePassword))
	tc.launchKamailio("examples/kamailio.cfg", defines, address)
	return address
}

// launchKamailio runs a configuration of the checkout until the test ends. The addresses are all of one host.
func (tc *testCluster) launchKamailio(file string, defines []string, addresses ...netip.AddrPort) {
	dir := tc.t.TempDir()
	// Left to itself it would open connections from 127.0.0.1, which is not the address that it is known by.
	config := filepath.Join(dir, "kamailio.cfg")
	content := fmt.Appendf(nil, "tcp_source_ipv4=%s\ninclude_file %q\n", addresses[0].Addr(), inCheckout(file))
	tc.must(os.WriteFile(config, content, 0o600))
	args := []string{"-DD", "-E", "-f", config, "-Y", dir, "-w", dir}
	for _, address := range addresses {
		args = append(args, "-l", address.String())
	}
	for _, define := range defines {
		args = append(args, "-A", define)
	}
	cmd := exec.Command("/usr/sbin/kamailio", args...)
	var output strings.Builder
	cmd.Stdout, cmd.Stderr = &output, &output
	process, err := testbed.Launch(cmd)
	tc.must(err)
	tc.t.Cleanup(func() {
		_ = cmd.Process.Signal(syscall.SIGTERM) // It ends its own workers.
		for limit := time.Now().Add(testTimeout); !process.Exited() && time.Now().Before(limit); {
			time.Sleep(10 * time.Millisecond)
		}
		process.Kill()
		if tc.t.Failed() {
			tc.t.Logf("Kamailio:\n%s", &output)
		}
	})
}

func TestCallsThroughKamailio(t *testing.T) {
	for name, defines := range map[string][]string{"as the core": nil, "as an edge proxy": {"PROXY"}} {
		t.Run(name, func(t *testing.T) {
			tc := start(t, 3, withCore)
			core := tc.kamailio("sip:"+tc.Nodes[0].SIP.String(), defines...)
			behindCore := func(c *radio.Config) {
				c.Nodes = []netip.AddrPort{core}
				if defines == nil {
					c.Password = corePassword
				}
			}
			a, b := tc.register(ann, tc.Nodes[0], behindCore), tc.register(bob, tc.Nodes[0], behindCore, autoAnswer)
			_, err := b.Configurations.Next(tc.ctx) // So the third-party REGISTER has arrived.
			tc.must(err)

			forged := []string{"From: <" + cat + ">;tag=a", "To: <" + bob + ">;tag=b", "Call-ID: c", "Contact: <sip:a@b>",
				"P-Asserted-Identity: <" + bob + ">", "Route: <sip:" + core.String() + ";lr>"}
			stranger, node := tc.rawSIP(tc.ClientAddress(1), core), "sip:mcptt@"+tc.Nodes[0].SIP.String()
			require.Equal(t, []int{407, 403},
				[]int{stranger.ask("MESSAGE "+node, forged...).StatusCode, stranger.ask("REGISTER "+node, forged...).StatusCode})

			caller := a.leg(a.CallUser(tc.ctx, bob))
			callee := b.awaitInvite()
			require.Equal(t, core, callee.Invitation().From)
			talkInTurn(caller, callee)
			callee.hangUp()
			require.Error(t, caller.awaitEnd())
			tc.awaitNoSessions(tc.Nodes[0])

			legs := []leg{a.join(fire), b.join(fire)}
			legs[0].modify(radio.Emergency())
			legs[1].awaitLevel(model.Emergency)
			victim := tc.leader()
			victim.Kill()
			for _, l := range legs {
				l.awaitLeaving(victim)
			}
			talkInTurn(legs...)
			for _, d := range append(a.traffic(), b.traffic()...) {
				require.True(t, d.Channel != radio.SIP || d.From == core || d.To == core, "SIP passed the core by: %s", d.Data)
			}
		})
	}
}

func TestACoresTCPBindingOutlivesItsNode(t *testing.T) {
	tc := start(t, 3, withCore)
	edge, other := tc.Nodes[0], tc.Nodes[1]
	core := tc.kamailio("sip:" + edge.SIP.String() + ";transport=tcp")
	b := tc.register(bob, edge, autoAnswer, func(c *radio.Config) { c.Nodes, c.Password = []netip.AddrPort{core}, corePassword })
	_, err := b.Configurations.Next(tc.ctx)
	tc.must(err)
	tc.awaitCount(edge, 1, "holdfast_sip_connections")
	inCall := []leg{b.join(fire), tc.register(cat, other).join(fire)}

	edge.Kill()
	for _, l := range inCall {
		l.awaitLeaving(edge)
	}
	talkInTurn(inCall...)
	a := tc.register(ann, other)
	caller, callee := a.leg(a.CallUser(tc.ctx, bob)), b.awaitInvite()
	require.Equal(t, core, callee.Invitation().From)
	talkInTurn(caller, callee)
}
