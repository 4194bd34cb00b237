package e2e

import (
	"context"
	"fmt"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"holdfast/internal/client/radio"
	"holdfast/internal/testbed"
)

// Three network namespaces, with no way out: the radios', which is the test's own; a router's; and the node's.
const (
	hiddenHost, publicHost = "10.0.0.2", "10.0.0.3"
	bound, advertised      = "192.168.1.10", "198.51.100.10"
	insideVariable         = "E2E_BEHIND_NAT"
)

// The router maps the node's address port for port, masquerades one radio, and passes only what is rightly marked.
const routerRules = `
table ip nat {
	chain zones { type filter hook prerouting priority raw; }
	chain inward { type nat hook prerouting priority dstnat; ip daddr ` + advertised + ` dnat to ` + bound + `; }
	chain outward {
		type nat hook postrouting priority srcnat;
		ip saddr ` + bound + ` snat to ` + advertised + `
		ip saddr ` + hiddenHost + ` masquerade fully-random
	}
	chain passing {
		type filter hook forward priority filter; policy drop;
		ip daddr ` + hiddenHost + ` ct direction original drop
		ip daddr ` + bound + ` ct original ip daddr ` + bound + ` drop
		ip saddr != ` + bound + ` accept
		tcp flags & psh == 0 accept
		th sport 5060 ip dscp 24 accept
		udp sport >= 20000 udp sport & 3 == 2 ip dscp 26 accept
		udp sport >= 20000 udp sport & 3 != 2 ip dscp 34 accept
	}
}`

func TestCallsThroughRealNATs(t *testing.T) {
	tc := newTestCluster(t)
	if os.Getenv(insideVariable) == "" {
		if out, err := exec.Command("unshare", "--net", "nft", "add", "table", "ip", "probe").CombinedOutput(); err != nil {
			t.Skipf("this needs root, network namespaces and nftables: %v %s", err, out)
		}
		again := exec.CommandContext(t.Context(), "unshare", "--net", os.Args[0], "-test.run=^"+t.Name()+"$")
		again.Env = append(os.Environ(), insideVariable+"=1", programVariable+"="+program)
		out, err := again.CombinedOutput()
		require.NoError(t, err, "%s", out)
		return
	}
	router, server := tc.namespace(), tc.namespace()
	tc.shell("", "ip link set lo up", "ip link add radios type veth peer name inner netns "+router,
		"ip address add "+hiddenHost+"/24 dev radios", "ip address add "+publicHost+"/24 dev radios", "ip link set radios up")
	tc.shell(router, "ip link add outer type veth peer name node netns "+server, "ip address add 10.0.0.1/24 dev inner",
		"ip address add 192.168.1.1/24 dev outer", "ip link set inner up", "ip link set outer up", "echo 1 >/proc/sys/net/ipv4/ip_forward",
		"nft '"+routerRules+"'")
	tc.shell(server, "ip link set lo up", "ip address add "+bound+"/24 dev node", "ip link set node up",
		"ip route add default via 192.168.1.1")
	tc.shell("", "ip route add default via 10.0.0.1")

	system, err := standardSystem().YAML()
	tc.must(err)
	dir := t.TempDir()
	tc.must(os.WriteFile(filepath.Join(dir, "system.yaml"), system, 0o600))
	tc.background("nsenter", "--target", server, "--net", program, "serve", "--address", bound, "--advertise", advertised,
		"--data", filepath.Join(dir, "data"), "--provision", filepath.Join(dir, "system.yaml"),
		"--dscp-sip", "24", "--dscp-floor", "26", "--dscp-voice", "34")

	join := func(user, host string, options ...radioOption) (l leg) {
		d := tc.newDevice(radio.Config{
			User: user, Password: testbed.Password(user), Address: netip.MustParseAddr(host),
			Nodes: []netip.AddrPort{netip.MustParseAddrPort(advertised + ":5060")},
		}, options...)
		tc.eventually(func() error { // Until the node is ready.
			ctx, cancel := context.WithTimeout(tc.ctx, 5*time.Second)
			defer cancel()
			if err := d.Register(ctx); err != nil {
				return err
			}
			call, err := d.Join(ctx, fire)
			l = leg{call, d}
			return err
		})
		return l
	}
	opensPorts := func(c *radio.Config) { c.PrivateAddress = c.Address }
	first, second, outside := join(ann, hiddenHost, opensPorts), join(bob, hiddenHost, opensPorts, overTCP), join(cat, publicHost)
	talkInTurn(first, second, outside)
	for _, d := range first.traffic() {
		require.NotContains(t, string(d.Data), bound)
	}

	// The router forgets its mappings while a radio talks, and so gives it new ports.
	speech := first.takeFloor()
	speech.reaches(outside)
	tc.shell(router, "nft add rule ip nat zones meta l4proto udp ct zone set 1")
	speech.reaches(outside)
	speech.stopAndRelease()
	outside.awaitTalker("")
	talkInTurn(outside, first)
}

// background starts a process that lasts as long as the test, and returns its ID.
func (tc *testCluster) background(name string, args ...string) string {
	cmd := exec.Command(name, args...)
	cmd.Stderr = os.Stderr
	process, err := testbed.Launch(cmd)
	tc.must(err)
	tc.t.Cleanup(func() { process.Kill() })
	return strconv.Itoa(cmd.Process.Pid)
}

// namespace returns the ID of a process in a new network namespace.
func (tc *testCluster) namespace() string {
	pid := tc.background("unshare", "--net", "sleep", "infinity")
	own, err := os.Readlink("/proc/self/ns/net")
	tc.must(err)
	tc.eventually(func() error {
		if its, err := os.Readlink("/proc/" + pid + "/ns/net"); err != nil || its == own {
			return fmt.Errorf("process %s has no namespace of its own yet", pid)
		}
		return nil
	})
	return pid
}

// shell runs shell commands in the namespace of a process, or for "" in the test's.
func (tc *testCluster) shell(pid string, commands ...string) {
	tc.t.Helper()
	if pid == "" {
		pid = strconv.Itoa(os.Getpid())
	}
	out, err := exec.CommandContext(tc.ctx, "nsenter", "--target", pid, "--net", "sh", "-ec", strings.Join(commands, "\n")).CombinedOutput()
	require.NoError(tc.t, err, "%s", out)
}
