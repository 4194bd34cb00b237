// Package e2e tests Holdfast from outside: real processes, real sockets and real signals.
//
// The tests wait for events and assert on order and state, never on elapsed time.
// Those that cause a takeover log the gap in the voice: run them with -v to see it.
package e2e

import (
	"context"
	"flag"
	"log"
	"os"
	"testing"

	// Go caches a test's result until what it imports changes, and it cannot see the build below.
	_ "holdfast/internal/node"
	"holdfast/internal/testbed"
)

// program is the holdfast under test.
var program string

// programVariable names one that is built already.
const programVariable = "HOLDFAST_TEST_PROGRAM"

func TestMain(m *testing.M) {
	// Each check of a property test here starts processes. The command line can still ask for more.
	if err := flag.Set("rapid.checks", "25"); err != nil {
		log.Fatal(err)
	}
	if err := buildAndRun(m); err != nil {
		log.Fatal(err)
	}
}

func buildAndRun(m *testing.M) error {
	defer func() { os.RemoveAll(dist.dir) }()
	program = os.Getenv(programVariable)
	if program != "" {
		m.Run()
		return nil
	}
	dir, err := os.MkdirTemp("", "holdfast-e2e-")
	if err != nil {
		return err
	}
	defer os.RemoveAll(dir)
	program, err = testbed.Build(context.Background(), dir)
	if err != nil {
		return err
	}
	m.Run()
	return nil
}
