package e2e

import (
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"holdfast/internal/testbed"
)

// command is a run of holdfast, or of a judge.
type command struct {
	*testbed.Process
	log string
}

func (w *world) launch(dir string, args ...string) command {
	w.t.Helper()
	return w.run(dir, exec.Command(program, args...))
}

func (w *world) run(dir string, cmd *exec.Cmd) command {
	w.t.Helper()
	log, err := os.Create(filepath.Join(w.t.TempDir(), "output"))
	w.must(err)
	defer log.Close()
	cmd.Dir, cmd.Stdout, cmd.Stderr = dir, log, log
	process, err := testbed.Launch(cmd)
	w.must(err)
	w.t.Cleanup(process.Kill)
	return command{process, log.Name()}
}

func (c command) output() string {
	text, _ := os.ReadFile(c.log)
	return string(text)
}

// refuses requires that the command fails, and returns what it said.
func (w *world) refuses(c command) string {
	w.t.Helper()
	var exit *exec.ExitError
	require.ErrorAs(w.t, c.Wait(w.ctx), &exit, c.output())
	return c.output()
}

func TestFaultyProvisioningIsRefusedWithLineAndReason(t *testing.T) {
	w := start(t, 1) // Only for an address that is the test's own.
	dir := t.TempDir()
	w.must(os.WriteFile(filepath.Join(dir, "system.yaml"), []byte(`domain: example.org
users:
  - id: sip:ann@example.org
    role: pilot
groups:
  - id: sip:fire@example.org
    members: [sip:bob@example.org]
`), 0o600))

	for _, args := range [][]string{
		{"check", "system.yaml"},
		{"serve", "--provision", "system.yaml", "--address", w.ClientAddress(1).String()},
	} {
		said := w.refuses(w.launch(dir, args...))
		assert.Regexp(t, `system.yaml:4: .*pilot`, said)
		assert.Regexp(t, `system.yaml:7: .*sip:bob@example.org`, said)
	}
	left, err := os.ReadDir(dir)
	w.must(err)
	assert.Len(t, left, 1, "no data directory was made")

	assert.NoError(t, w.launch("..", "check", "examples/system.yaml").Wait(w.ctx))
}

func TestOnlyV1NeedsTheToken(t *testing.T) {
	w := start(t, 3)
	n := w.Nodes[1]
	status := func(path, token string) int {
		_, err := n.Get(w.ctx, path, token)
		if refused, ok := errors.AsType[*testbed.HTTPError](err); ok {
			return refused.Status
		}
		w.must(err)
		return http.StatusOK
	}
	for _, path := range []string{"/healthz", "/readyz", "/metrics"} {
		assert.Equal(t, http.StatusOK, status(path, ""), path)
	}
	for _, path := range []string{"/v1/cluster", "/v1/sessions", "/v1/groups/" + url.QueryEscape(fire)} {
		assert.Equal(t, http.StatusUnauthorized, status(path, ""), path)
		assert.Equal(t, http.StatusUnauthorized, status(path, w.Token+"x"), path)
		assert.Equal(t, http.StatusOK, status(path, w.Token), path)
	}
	assert.Equal(t, http.StatusNotFound, status("/v1/groups/"+url.QueryEscape(testbed.ID("unknown")), w.Token))
}

func TestClusterRouteShowsADeadNode(t *testing.T) {
	w := start(t, 3)
	dead, witness := w.Nodes[0], w.Nodes[1]
	dead.Kill()
	w.must(w.Settle(w.ctx))
	status, err := witness.Cluster(w.ctx)
	w.must(err)
	require.Len(t, status.Nodes, 3)
	for _, peer := range status.Nodes {
		assert.Equal(t, peer.Name != dead.Name, peer.Alive, peer.Name)
		assert.Equal(t, w.Node(peer.Name).SIP.Addr().String(), peer.Address)
	}
	require.Len(t, status.Shards, 6)
	for _, shard := range status.Shards {
		assert.ElementsMatch(t, []string{"n1", "n2", "n3"}, shard.Replicas)
	}

	w.must(dead.Restart())
	w.must(w.Settle(w.ctx)) // It gets its share of the leaders back.
}

func TestSecondNodeOnTheSameAddressRefusesToStart(t *testing.T) {
	w := start(t, 1)
	legs := w.gather()
	first := w.Nodes[0]
	serve := []string{"serve", "--address", first.SIP.Addr().String()}
	for _, args := range [][]string{
		serve,
		append(serve, "--link-port", "7401", "--http-port", "8081"), // The kernel would let two share a UDP port.
	} {
		assert.Contains(t, w.refuses(w.launch(t.TempDir(), args...)), "in use")
	}
	w.refuses(w.launch(t.TempDir(), first.Args()...))
	converse(append(legs, w.register(dan, first).join(fire))...)
}

func TestServeWithNoFlagsRunsASampleSystem(t *testing.T) {
	w, dir := newWorld(t), t.TempDir()
	welcome := func(c command) (logins [][]string, group string) {
		w.eventually(func() error {
			require.False(t, c.Exited(), c.output())
			if !strings.Contains(c.output(), "/v1/sessions") {
				return errors.New("no welcome yet")
			}
			return nil
		})
		return regexp.MustCompile(`(sip:\S+) +user (\S+) +password (\S+)`).FindAllStringSubmatch(c.output(), -1),
			regexp.MustCompile(`Call (sip:\S+)`).FindStringSubmatch(c.output())[1]
	}
	server := w.launch(dir, "serve")
	logins, group := welcome(server)
	assert.DirExists(t, filepath.Join(dir, "holdfast-data"))
	assert.NoError(t, w.launch(dir, "token").Wait(w.ctx))

	var phones []*softphone
	for i, hums := range []tone{lowTone, highTone} {
		login := logins[i]
		phone := w.softphone(fmt.Sprintf("<%s>;auth_user=%s;auth_pass=%s", login[1], login[2], login[3]), hums)
		phone.dial(group)
		phone.says("Call established")
		phones = append(phones, phone)
	}
	phones[0].press("*")
	phones[1].hears(lowTone)
	for _, phone := range phones {
		phone.hangUp()
	}
	require.NoError(t, server.Terminate(w.ctx))

	again, _ := welcome(w.launch(dir, "serve"))
	assert.Equal(t, logins, again, "a restart keeps the passwords")
}
