// Command holdfast-demo kills the node that carries an emergency call, and shows what survives.
// With the argument "partners", it makes a call from one system to another's alias.
// With "stay", the cluster stays up afterwards, with more going on, to show the console.
// With "railway", trains enter and leave an area emergency. Those four are in failover.go, partners.go, console.go and railway.go.
package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"slices"
	"syscall"
	"time"

	"holdfast/internal/testbed"
)

const (
	wavFile = "holdfast-demo.wav"
	// demoTimeout is several times what the demo takes.
	demoTimeout = 50 * time.Second
)

func main() {
	if err := run(); err != nil {
		fmt.Fprintln(os.Stderr, "holdfast-demo:", err)
		os.Exit(1)
	}
}

func run() error {
	binary, err := testbed.InstalledBinary()
	if err != nil {
		return err
	}
	uninterrupted, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	ctx, cancel := context.WithTimeout(uninterrupted, demoTimeout)
	defer cancel()

	d := &demo{started: time.Now()}
	defer d.close()
	if len(os.Args) > 1 && os.Args[1] == "partners" {
		return d.runPartners(ctx, binary)
	}
	if slices.Contains(os.Args, "railway") {
		return d.runRailway(ctx, binary)
	}
	if err := d.runFailover(ctx, binary); err != nil {
		return err
	}
	results := d.checkSurvival(ctx)
	if ctx.Err() != nil {
		return context.Cause(ctx)
	}
	err = errors.Join(printResults(results), d.saveVoice(wavFile))
	if err == nil {
		err = d.replay(ctx)
	}
	if err == nil && slices.Contains(os.Args, "stay") {
		return d.keepRunning(uninterrupted)
	}
	return err
}
