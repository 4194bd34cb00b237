package harness

import (
	"context"
	"fmt"
	"time"

	"golang.org/x/sync/errgroup"
)

const (
	// stepTimeout bounds each wait for the server, so that a fault ends a run.
	stepTimeout = 30 * time.Second
	// maxParallelUsers is how many radios register or join at once, while a scenario is prepared.
	maxParallelUsers = 16
)

// ForUsers does something for each user from first up to end, several at a time.
func ForUsers(ctx context.Context, first, end int, do func(ctx context.Context, user int) error) error {
	return ForUsersAtOnce(ctx, first, end, maxParallelUsers, do)
}

// ForUsersAtOnce is ForUsers with another number at a time.
func ForUsersAtOnce(ctx context.Context, first, end, atOnce int, do func(ctx context.Context, user int) error) error {
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(atOnce)
	for user := first; user < end; user++ {
		showProgress(ctx, "preparing", user-first, end-first)
		group.Go(func() error {
			return Step(ctx, UserID(user), func(ctx context.Context) error { return do(ctx, user) })
		})
	}
	return group.Wait()
}

// Step does one step, and names it if it fails or takes too long.
func Step(ctx context.Context, name string, step func(context.Context) error) error {
	if ctx.Err() != nil {
		return context.Cause(ctx)
	}
	ctx, cancel := context.WithTimeout(ctx, stepTimeout)
	defer cancel()
	if err := step(ctx); err != nil {
		return fmt.Errorf("%s: %w", name, err)
	}
	return nil
}
