// Package e2e tests Holdfast from outside: real processes, real sockets and real signals.
//
// The tests wait for events and assert on order and state, never on elapsed time.
// Those that cause a takeover log the gap in the voice: run them with -v to see it.
package e2e

import (
	"context"
	"fmt"
	"os"
	"testing"

	"holdfast/internal/testbed"
)

// binary is the holdfast program under test.
var binary string

func TestMain(m *testing.M) {
	dir, err := os.MkdirTemp("", "holdfast-e2e-")
	if err == nil {
		defer os.RemoveAll(dir)
		binary, err = testbed.Build(context.Background(), dir)
	}
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
	m.Run()
}
