package harness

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

// WithProgress returns a context under which a run shows its progress on a terminal.
func WithProgress(ctx context.Context, to io.Writer) (_ context.Context, erase func()) {
	return context.WithValue(ctx, progressKey{}, &progress{to: to}), func() { fmt.Fprint(to, "\r\x1b[K") }
}

// SetStage names the part of the run that the line is about from now on.
func SetStage(ctx context.Context, format string, args ...any) {
	if p, shown := ctx.Value(progressKey{}).(*progress); shown {
		p.mu.Lock()
		p.stage, p.last = fmt.Sprintf(format, args...)+": ", time.Time{}
		p.mu.Unlock()
		showProgress(ctx, "starting", 0, 1)
	}
}

// showProgress rewrites the line, at most five times a second.
func showProgress(ctx context.Context, doing string, done, all int) {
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
