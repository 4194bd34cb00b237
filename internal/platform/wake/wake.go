// Package wake has the two ways in which a goroutine of ours waits: for a signal, and for a time.
package wake

import (
	"context"
	"time"
)

// Signal wakes one goroutine, which receives from it. Raising it twice before that looks is raising it once.
type Signal chan struct{}

// NewSignal returns one that is not raised.
func NewSignal() Signal { return make(Signal, 1) }

// Raise never blocks.
func (s Signal) Raise() {
	select {
	case s <- struct{}{}:
	default:
	}
}

// Sleep returns nil after the time, or the context's cause if that ends first.
func Sleep(ctx context.Context, d time.Duration) error {
	if d <= 0 {
		return context.Cause(ctx)
	}
	select {
	case <-time.After(d):
		return nil
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}
