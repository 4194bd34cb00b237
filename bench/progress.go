package main

import (
	"context"
	"fmt"
	"io"
	"sync"
	"time"
)

// progress is one line on a terminal that says how far a run has come.
type progress struct {
	to io.Writer

	mu    sync.Mutex
	stage string
	last  time.Time
}

type progressKey struct{}

func withProgress(ctx context.Context, to io.Writer) (_ context.Context, erase func()) {
	return context.WithValue(ctx, progressKey{}, &progress{to: to}), func() { fmt.Fprint(to, "\r\x1b[K") }
}

// enter names the part of the run that tell is about from now on.
func enter(ctx context.Context, format string, args ...any) {
	if p, shown := ctx.Value(progressKey{}).(*progress); shown {
		p.mu.Lock()
		p.stage, p.last = fmt.Sprintf(format, args...)+": ", time.Time{}
		p.mu.Unlock()
		tell(ctx, "starting", 0, 1)
	}
}

// tell rewrites the line, at most five times a second.
func tell(ctx context.Context, doing string, done, all int) {
	p, shown := ctx.Value(progressKey{}).(*progress)
	if !shown {
		return
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	if time.Since(p.last) >= 200*time.Millisecond {
		p.last = time.Now()
		fmt.Fprintf(p.to, "\r\x1b[K%s%s, %d of %d", p.stage, doing, done, all)
	}
}
