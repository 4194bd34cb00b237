package e2e

import (
	"errors"
	"fmt"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"holdfast/internal/client/radio"
	"holdfast/internal/testbed"
)

// lan is a bridge in the test's network namespace, and three hosts on it, each with a namespace of its own.
type lan struct {
	t     *testing.T
	name  string
	hosts []testbed.Host
}

func newLAN(t *testing.T, name, prefix, options string) *lan {
	l := &lan{t: t, name: name}
	l.sh(nil, fmt.Sprintf("ip link add %[1]s type bridge mcast_snooping 0 && ip address add %[2]s100%[3]s dev %[1]s && ip link set %[1]s up",
		name, prefix, options))
	for i := range 3 {
		holder := exec.Command("unshare", "--net", "sh", "-c", "echo && exec sleep 600")
		started, err := holder.StdoutPipe()
		require.NoError(t, err)
		process, err := testbed.Launch(holder)
		require.NoError(t, err)
		t.Cleanup(process.Kill)
		_, err = started.Read(make([]byte, 1))
		require.NoError(t, err)

		host := testbed.Host{Address: netip.MustParseAddr(fmt.Sprint(prefix, i+1)),
			Enter: []string{"nsenter", "--net", "--target", fmt.Sprint(process.PID())}}
		l.sh(nil, fmt.Sprintf("ip link add %[1]s%[2]d type veth peer name eth0 netns %[3]d && ip link set %[1]s%[2]d master %[1]s up", name, i,
			process.PID()))
		l.sh(host.Enter, fmt.Sprintf("ip link set lo up && ip link set eth0 up && ip address add %s%s dev eth0", host.Address, options))
		l.hosts = append(l.hosts, host)
	}
	return l
}

func (l *lan) sh(enter []string, script string) string {
	l.t.Helper()
	line := slices.Concat(enter, []string{"sh", "-c", script})
	out, err := exec.Command(line[0], line[1:]...).CombinedOutput()
	require.NoError(l.t, err, "%s: %s", script, out)
	return string(out)
}

func TestFloatingAddressCarriesClientsThatIgnoreReinvites(t *testing.T) {
	if !isolated(t) {
		return
	}
	for _, family := range []struct{ name, prefix, options string }{{"ipv4", "192.0.2.", "/24"}, {"ipv6", "2001:db8::", "/64 nodad"}} {
		t.Run(family.name, func(t *testing.T) {
			l, address := newLAN(t, family.name, family.prefix, family.options), netip.MustParseAddr(family.prefix+"50")
			hook := filepath.Join(t.TempDir(), "hook")
			require.NoError(t, os.WriteFile(hook, []byte("#!/bin/sh\necho \"$@\" >> \"$0.log\"\n"), 0o700))
			tc := start(t, 3, withFlags("--floating-addresses", address.String(), "--floating-hook", hook, "--rebalance-after", "1h"),
				func(c *testbed.Config) { c.Hosts, c.Shards = l.hosts, 1 })
			legs := tc.joinAtEachNode(func(c *radio.Config) { c.Address = netip.MustParseAddr(family.prefix + "100") },
				losing(func(d radio.Datagram) bool { return d.Received && begins(d, "INVITE") }))
			speech := legs[0].takeFloor()
			speech.reaches(legs[1:]...)
			givesUp := func(n *testbed.Node) {
				tc.eventually(func() error {
					if strings.Contains(l.sh(l.hosts[slices.Index(tc.Nodes, n)].Enter, "ip address"), address.String()+"/") {
						return errors.New(n.Name + " has the address")
					}
					return nil
				})
			}

			drained := tc.leader()
			tc.operate(drained, "drain", drained.Name)
			givesUp(drained)
			speech.requireNoLoss(legs[1:]...)
			tc.operate(drained, "undrain", drained.Name)

			killed := tc.leader()
			killed.Kill()
			speech.reaches(legs[1:]...)
			givesUp(killed)
			tc.restart(killed)

			cutOff := tc.leader()
			port := fmt.Sprint(l.name, slices.Index(tc.Nodes, cutOff))
			l.sh(nil, "ip link set "+port+" nomaster")
			speech.reaches(legs[1:]...)
			l.sh(nil, "ip link set "+port+" master "+l.name)
			givesUp(cutOff) // Until now it could not tell that others live, and kept the address for any radios on its side.
			tc.must(tc.AwaitReady(tc.ctx))
			t.Logf("the longest gap in the voice was %v", speech.longestGap(legs[1:]...))

			speech.stopAndRelease()
			talkInTurn(legs...)
			for _, v := range legs[1].heard("") {
				require.Equal(t, address, v.From.Addr())
			}
			calls, err := os.ReadFile(hook + ".log")
			tc.must(err)
			assert.GreaterOrEqual(t, strings.Count(string(calls), "acquire "+address.String()), 4)
			assert.GreaterOrEqual(t, strings.Count(string(calls), "release "+address.String()), 2)
		})
	}
}

func TestAFloatingAddressFollowsItsHostsNewMACAddress(t *testing.T) {
	if !isolated(t) {
		return
	}
	const address, newMAC = "192.0.2.50", "02:00:00:00:01:99"
	l := newLAN(t, "lan", "192.0.2.", "/24")
	tc := start(t, 1, withFlags("--floating-addresses", address), func(c *testbed.Config) { c.Hosts, c.Shards = l.hosts, 1 })
	// Nothing is sent to the address, so only an announcement can change this entry.
	l.sh(nil, "ip neighbour replace "+address+" lladdr 02:00:00:00:01:98 dev lan nud stale")
	l.sh(l.hosts[0].Enter, "ip link set eth0 address "+newMAC)
	tc.eventually(func() error { return mentions(l.sh(nil, "ip neighbour show "+address), newMAC) })
}
