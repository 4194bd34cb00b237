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
func (w *world) kamailio(next string, defines ...string) netip.AddrPort {
	address, dir := netip.AddrPortFrom(w.ClientAddress(coreHost), 5060), w.t.TempDir()
	// Left to itself it would open connections from 127.0.0.1, which is no trusted core.
	config := filepath.Join(dir, "kamailio.cfg")
	w.must(os.WriteFile(config, fmt.Appendf(nil, "tcp_source_ipv4=%s\ninclude_file %q\n", address.Addr(), inCheckout("examples/kamailio.cfg")), 0o600))
	args := []string{"-DD", "-E", "-f", config, "-Y", dir, "-w", dir, "-l", address.String()}
	for _, define := range append(defines, "CORE="+strconv.Quote(address.String()), "HOLDFAST="+strconv.Quote(next), "PASSWORD="+strconv.Quote(corePassword)) {
		args = append(args, "-A", define)
	}
	cmd := exec.Command("/usr/sbin/kamailio", args...)
	var output strings.Builder
	cmd.Stdout, cmd.Stderr = &output, &output
	process, err := testbed.Launch(cmd)
	w.must(err)
	w.t.Cleanup(func() {
		_ = cmd.Process.Signal(syscall.SIGTERM) // It ends its own workers.
		for limit := time.Now().Add(patience); !process.Exited() && time.Now().Before(limit); {
			time.Sleep(10 * time.Millisecond)
		}
		if process.Kill(); w.t.Failed() {
			w.t.Logf("Kamailio:\n%s", &output)
		}
	})
	return address
}

func TestCallsThroughKamailio(t *testing.T) {
	for name, defines := range map[string][]string{"as the core": nil, "as an edge proxy": {"PROXY"}} {
		t.Run(name, func(t *testing.T) {
			w := start(t, 3, withCore)
			core := w.kamailio("sip:"+w.Nodes[0].SIP.String(), defines...)
			behindCore := func(c *radio.Config) {
				if c.Nodes = []netip.AddrPort{core}; defines == nil {
					c.Password = corePassword
				}
			}
			a, b := w.register(ann, w.Nodes[0], behindCore), w.register(bob, w.Nodes[0], behindCore, autoAnswer)
			_, err := b.Configurations.Next(w.ctx) // So the third-party REGISTER has arrived.
			w.must(err)

			forged := []string{"From: <" + cat + ">;tag=a", "To: <" + bob + ">;tag=b", "Call-ID: c", "Contact: <sip:a@b>", "P-Asserted-Identity: <" + bob + ">", "Route: <sip:" + core.String() + ";lr>"}
			stranger, node := w.bare(w.ClientAddress(1), core), "sip:mcptt@"+w.Nodes[0].SIP.String()
			require.Equal(t, []int{407, 403}, []int{stranger.ask("MESSAGE "+node, forged...).StatusCode, stranger.ask("REGISTER "+node, forged...).StatusCode})

			caller := a.leg(a.CallUser(w.ctx, bob))
			callee := b.invited()
			require.Equal(t, core, callee.Invitation().From)
			converse(caller, callee)
			callee.hangUp()
			require.Error(t, caller.awaitEnd())
			w.awaitNoSessions(w.Nodes[0])

			legs := []leg{a.join(fire), b.join(fire)}
			legs[0].modify(radio.Emergency())
			legs[1].awaitLevel(model.Emergency)
			victim := w.leader()
			victim.Kill()
			for _, l := range legs {
				l.awaitLeaving(victim)
			}
			converse(legs...)
			for _, d := range append(a.traffic(), b.traffic()...) {
				require.True(t, d.Channel != radio.SIP || d.From == core || d.To == core, "SIP passed the core by: %s", d.Data)
			}
		})
	}
}

func TestACoresTCPBindingOutlivesItsNode(t *testing.T) {
	w := start(t, 3, withCore)
	edge, other := w.Nodes[0], w.Nodes[1]
	core := w.kamailio("sip:" + edge.SIP.String() + ";transport=tcp")
	b := w.register(bob, edge, autoAnswer, func(c *radio.Config) { c.Nodes, c.Password = []netip.AddrPort{core}, corePassword })
	_, err := b.Configurations.Next(w.ctx)
	w.must(err)
	w.awaitCount(edge, 1, "holdfast_sip_connections")
	inCall := []leg{b.join(fire), w.register(cat, other).join(fire)}

	edge.Kill()
	for _, l := range inCall {
		l.awaitLeaving(edge)
	}
	converse(inCall...)
	a := w.register(ann, other)
	caller, callee := a.leg(a.CallUser(w.ctx, bob)), b.invited()
	require.Equal(t, core, callee.Invitation().From)
	converse(caller, callee)
}
