package floating

import (
	"bufio"
	"io"
	"log/slog"
	"net/netip"
	"os"
	"path/filepath"
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"
)

// startHook runs a hook whose script has a pipe to the test as $0.pipe, and returns that pipe's path.
func startHook(t *testing.T, script string) (*hook, string) {
	return startHookAs(t, script, func() Role { return Leading })
}

func startHookAs(t *testing.T, script string, role func() Role) (*hook, string) {
	path := filepath.Join(t.TempDir(), "hook")
	require.NoError(t, os.WriteFile(path, []byte("#!/bin/sh\n"+script+"\n"), 0o700))
	require.NoError(t, syscall.Mkfifo(path+".pipe", 0o600))
	h := newHook(Config{Hook: path, Role: role, Address: netip.MustParseAddr("192.0.2.1"), Logger: slog.New(slog.DiscardHandler)})
	done := make(chan struct{})
	go func() {
		defer close(done)
		h.run()
	}()
	t.Cleanup(func() {
		h.request(release)
		h.close()
		<-done
	})
	return h, path + ".pipe"
}

func TestAnAcquireIsRepeatedInCaseAnOlderOneLandsLater(t *testing.T) {
	h, pipe := startHook(t, `[ "$1" = release ] || echo "$@" > "$0.pipe"`)
	h.request(acquire)
	for range 2 {
		call, err := os.ReadFile(pipe)
		require.NoError(t, err)
		require.Equal(t, "acquire 192.0.2.1\n", string(call))
	}
}

func TestAnAcquireThatIsNoLongerWantedEndsWithItsChildren(t *testing.T) {
	h, pipe := startHook(t, `[ "$1" = release ] || { (echo started; sleep 600) > "$0.pipe" & wait; }`)
	h.request(acquire)
	child, err := os.Open(pipe)
	require.NoError(t, err)
	defer child.Close()
	said := bufio.NewReader(child)
	_, err = said.ReadString('\n')
	require.NoError(t, err)

	h.request(release)
	_, err = said.ReadByte()
	require.ErrorIs(t, err, io.EOF, "the pipe closes only when the child is gone")
}

func TestAnAcquireIsNotRepeatedOnceAnotherNodeLeads(t *testing.T) {
	roles := make(chan Role)
	h, pipe := startHookAs(t, `[ "$1" = release ] || echo "$1" >> "$0.pipe.log"`, func() Role { return <-roles })
	defer close(roles)
	h.request(acquire)
	for _, role := range []Role{Leading, Following, Following} { // The last is asked for only when the one before has been acted on.
		roles <- role
	}
	calls, err := os.ReadFile(pipe + ".log")
	require.NoError(t, err)
	require.Equal(t, "acquire\n", string(calls))
}
