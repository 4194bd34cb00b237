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
	tc := start(t, 1) // Only for an address that is the test's own.
	dir := t.TempDir()
	tc.must(os.WriteFile(filepath.Join(dir, "system.yaml"), []byte(`domain: example.org
users:
  - id: sip:ann@example.org
    role: pilot
groups:
  - id: sip:fire@example.org
    members: [sip:bob@example.org]
`), 0o600))

	for _, args := range [][]string{
		{"check", "system.yaml"},
		{"serve", "--provision", "system.yaml", "--address", tc.ClientAddress(1).String()},
	} {
		said := tc.refuses(tc.launch(dir, args...))
		assert.Regexp(t, `system.yaml:4: .*pilot`, said)
		assert.Regexp(t, `system.yaml:7: .*sip:bob@example.org`, said)
	}
	left, err := os.ReadDir(dir)
	tc.must(err)
	assert.Len(t, left, 1, "no data directory was made")

	assert.NoError(t, tc.launch("..", "check", "examples/system.yaml").Wait(tc.ctx))
}

func TestSecondNodeOnTheSameAddressRefusesToStart(t *testing.T) {
	tc := start(t, 1)
	legs := tc.joinAtEachNode()
	first := tc.Nodes[0]
	serve := []string{"serve", "--address", first.SIP.Addr().String()}
	for _, args := range [][]string{
		serve,
		append(serve, "--link-port", "7401", "--http-port", "8081"), // The kernel would let two share a UDP port.
	} {
		assert.Contains(t, tc.refuses(tc.launch(t.TempDir(), args...)), "in use")
	}
	tc.refuses(tc.launch(t.TempDir(), first.Args()...))
	talkInTurn(append(legs, tc.register(dan, first).join(fire))...)
}

func TestServeWithNoFlagsRunsASampleSystem(t *testing.T) {
	tc, dir := newTestCluster(t), t.TempDir()
	welcome := func(c command) (logins [][]string, group string) {
		tc.eventually(func() error {
			require.False(t, c.Exited(), c.output())
			if !strings.Contains(c.output(), "/v1/sessions") {
				return errors.New("no welcome yet")
			}
			return nil
		})
		return regexp.MustCompile(`(sip:\S+) +user (\S+) +password (\S+)`).FindAllStringSubmatch(c.output(), -1),
			regexp.MustCompile(`Call (sip:\S+)`).FindStringSubmatch(c.output())[1]
	}
	server := tc.launch(dir, "serve")
	logins, group := welcome(server)
	assert.DirExists(t, filepath.Join(dir, "holdfast-data"))
	assert.NoError(t, tc.launch(dir, "token").Wait(tc.ctx))

	var phones []*softphone
	for i, pitch := range []tone{lowTone, highTone} {
		login := logins[i]
		phone := tc.softphone(fmt.Sprintf("<%s>;auth_user=%s;auth_pass=%s", login[1], login[2], login[3]), pitch)
		phone.dial(group)
		phone.awaitOutput("Call established")
		phones = append(phones, phone)
	}
	phones[0].press("*")
	phones[1].hears(lowTone)
	for _, phone := range phones {
		phone.hangUp()
	}
	require.NoError(t, server.Terminate(tc.ctx))

	again, _ := welcome(tc.launch(dir, "serve"))
	assert.Equal(t, logins, again, "a restart keeps the passwords")
}

func TestSenselessClusterFlagsAreRefused(t *testing.T) {
	tc := newTestCluster(t)
	for want, flags := range map[string][]string{
		"--join takes the place of --peers": {"--join", "127.0.0.1"},
		"must be longer than 0":             {"--rebuild-after", "0s"},
		"not a unicast address":             {"--floating-addresses", "::1"},
		"is there twice":                    {"--floating-addresses", "192.0.2.1,192.0.2.1"},
		"--floating-hook":                   {"--floating-hook", "/no/such/program"},
	} {
		assert.Contains(t, tc.refuses(tc.launch(t.TempDir(), append([]string{"serve"}, flags...)...)), want)
	}
}
