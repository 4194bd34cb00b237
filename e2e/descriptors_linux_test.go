package e2e

import (
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"holdfast/internal/client/radio"
	"holdfast/internal/testbed"
)

// programWithDescriptors returns a script that runs the program under a limit on open files.
func programWithDescriptors(t *testing.T, limit int) string {
	path := filepath.Join(t.TempDir(), "holdfast")
	script := fmt.Sprintf("#!/bin/sh\nulimit -n %d\nexec '%s' \"$@\"\n", limit, program)
	// Another process writes the file. If this one did, a parallel test's fork could hold it open, and exec would fail.
	shell{t: t, input: script}.run("sh", "-c", `cat > "$0" && chmod +x "$0"`, path)
	return path
}

func withDescriptors(t *testing.T, limit int) clusterOption {
	return func(c *testbed.Config) { c.Binary = programWithDescriptors(t, limit) }
}

// openIdle opens connections, which send the text and then nothing more.
func (tc *testCluster) openIdle(count int, to netip.AddrPort, text string) (conns []net.Conn) {
	tc.t.Helper()
	for range count {
		conn := tc.connect("tcp", to)
		_, _ = io.WriteString(conn, text) // The node may have closed it already.
		conns = append(conns, conn)
	}
	return conns
}

// servesEveryone requires that an operator and a radio on each transport get in, and that the disk and the media ports work.
func (tc *testCluster) servesEveryone(n *testbed.Node) {
	tc.t.Helper()
	tc.must(n.Ready(tc.ctx))
	tc.must(n.Operate(tc.ctx, "nodes"))
	caller := tc.register(ann, n, overTCP)
	talkInTurn(caller.join(fire, radio.Emergency()), tc.registerSecurely(bob, n).join(fire), tc.register(cat, n).join(fire))
	assert.True(tc.t, tc.group(n, fire).Emergency)
}

func TestTCPWorksAfterMoreConnectionsThanDescriptors(t *testing.T) {
	tc := start(t, 1, withTLS, withDescriptors(t, 128))
	n := tc.Nodes[0]
	for _, conn := range tc.openIdle(140, n.SIP, "") {
		conn.Close()
	}
	tc.servesEveryone(n)
	assert.NotContains(t, n.Log(), "too many open files")
	assert.Regexp(t, `descriptors.*limit\W+128`, n.Log())
}

func TestIdleHTTPConnectionsLockNobodyOut(t *testing.T) {
	tc := start(t, 1, withTLS, withDescriptors(t, 4096))
	tc.openIdle(4200, tc.Nodes[0].HTTP, "")
	tc.servesEveryone(tc.Nodes[0])
	assert.NotContains(t, tc.Nodes[0].Log(), "too many open files")
}

func TestIdleConnectionsOnEveryPortLockNobodyOut(t *testing.T) {
	tc := start(t, 1, withTLS, withDescriptors(t, 128))
	n := tc.Nodes[0]
	early := tc.register(dan, n, overTCP, pcmu)
	for _, port := range []netip.AddrPort{n.SIP, n.TLS, n.HTTP, n.Link} {
		tc.openIdle(140, port, "")
	}
	tc.openIdle(140, n.HTTP, "GET /readyz HTTP/1.1\r\n")
	tc.openIdle(140, n.HTTP, "POST /v1/users HTTP/1.1\r\nHost: a\r\nContent-Length: 9\r\n\r\n")
	tc.servesEveryone(n)
	neighbour := tc.Radio(rookie, n)
	neighbour.Address = tc.ClientAddress(2) // As if it were behind the same NAT as the idle connections.
	tc.must(tc.newDevice(neighbour, overTCP).Register(tc.ctx))
	early.join(harbour).hangUp()
	assert.NotContains(t, n.Log(), "too many open files")
}

func TestEveryListenerOutlivesAFailedAccept(t *testing.T) {
	tc := start(t, 1, withTLS)
	n := tc.Nodes[0]
	var usual unix.Rlimit
	tc.must(unix.Prlimit(n.PID(), unix.RLIMIT_NOFILE, nil, &usual))
	tc.must(unix.Prlimit(n.PID(), unix.RLIMIT_NOFILE, &unix.Rlimit{Cur: 3, Max: usual.Max}, nil))
	for _, port := range []netip.AddrPort{n.SIP, n.TLS, n.HTTP} {
		tc.connect("tcp", port)
		tc.eventually(func() error {
			if !strings.Contains(n.Log(), port.String()+": accept") {
				return errors.New("no failure is logged for " + port.String())
			}
			return nil
		})
	}
	tc.must(unix.Prlimit(n.PID(), unix.RLIMIT_NOFILE, &usual, nil))
	tc.servesEveryone(n)
}

func TestANodeRefusesToStartWithTooFewDescriptors(t *testing.T) {
	t.Parallel()
	out, err := shell{t: t}.try("timeout", "20", programWithDescriptors(t, 48), "serve", "--data", t.TempDir())
	require.Error(t, err)
	assert.Regexp(t, `may open only 48 files.* needs at least \d+.*ulimit -n`, out)
}
