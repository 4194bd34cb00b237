package e2e

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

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

func TestSenselessClusterFlagsAreRefused(t *testing.T) {
	w := newWorld(t)
	for want, flags := range map[string][]string{
		"--join takes the place of --peers": {"--join", "127.0.0.1"},
		"must be longer than 0":             {"--rebuild-after", "0s"},
		"not a unicast address":             {"--floating-addresses", "::1"},
		"is there twice":                    {"--floating-addresses", "192.0.2.1,192.0.2.1"},
		"--floating-hook":                   {"--floating-hook", "/no/such/program"},
	} {
		assert.Contains(t, w.refuses(w.launch(t.TempDir(), append([]string{"serve"}, flags...)...)), want)
	}
}
