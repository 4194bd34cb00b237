// Command holdfast-demo kills the node that carries an emergency call, and shows what survives.
// With the argument "partners", it makes a call from one system to another's alias.
// With "stay", the cluster stays up afterwards, with more going on, to show the console.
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
	// patience is several times what the demo takes.
	patience = 50 * time.Second
)

func main() {
	if err := run(); err != nil {
		fmt.Fprintln(os.Stderr, "holdfast-demo:", err)
		os.Exit(1)
	}
}

func run() error {
	binary, err := testbed.Beside()
	if err != nil {
		return err
	}
	uninterrupted, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	ctx, cancel := context.WithTimeout(uninterrupted, patience)
	defer cancel()

	s := &scene{began: time.Now()}
	defer s.close()
	if len(os.Args) > 1 && os.Args[1] == "partners" {
		return s.playPartners(ctx, binary)
	}
	if err := s.play(ctx, binary); err != nil {
		return err
	}
	findings := s.inspect(ctx)
	if ctx.Err() != nil {
		return context.Cause(ctx)
	}
	err = errors.Join(announce(findings), s.saveVoice(wavFile))
	if err == nil && slices.Contains(os.Args, "stay") {
		return s.stay(uninterrupted)
	}
	return err
}
