package main

import (
	"context"
	"fmt"
	"time"

	"golang.org/x/sync/errgroup"
)

const (
	// patience bounds each wait for the server, so that a fault ends a run.
	patience = 30 * time.Second
	// crowd is how many radios register or join at once, while a scenario is prepared.
	crowd = 16
)

// forUsers does something for each user from first up to end, a crowd at a time.
func forUsers(ctx context.Context, first, end int, do func(ctx context.Context, user int) error) error {
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(crowd)
	for user := first; user < end; user++ {
		tell(ctx, "preparing", user-first, end-first)
		group.Go(func() error {
			return patiently(ctx, userID(user), func(ctx context.Context) error { return do(ctx, user) })
		})
	}
	return group.Wait()
}

// patiently does one step, and names it if it fails or takes too long.
func patiently(ctx context.Context, name string, step func(context.Context) error) error {
	if ctx.Err() != nil {
		return context.Cause(ctx)
	}
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	if err := step(ctx); err != nil {
		return fmt.Errorf("%s: %w", name, err)
	}
	return nil
}
