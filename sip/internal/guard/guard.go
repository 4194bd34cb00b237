// Package guard contains a panic in the edge, so that it costs one message or one connection and not the node.
//
// Code that runs under a guard releases its locks with defer. Whoever recovers must also discard
// what the panic may have left half changed, such as a connection's framer or a trunk's queue.
package guard

import (
	"log/slog"
	"runtime/debug"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"
)

// Guard logs and counts panics. It is safe for concurrent use.
type Guard struct {
	logger   *slog.Logger
	panics   prometheus.Counter
	loggedAt atomic.Int64 // Unix time, in seconds.
}

// New returns a Guard.
func New(logger *slog.Logger, panics prometheus.Counter) *Guard {
	return &Guard{logger: logger, panics: panics}
}

// Run calls work, and reports whether it returned without a panic. task says in the log what was being done.
func (g *Guard) Run(task string, work func()) (ok bool) {
	defer func() {
		if !ok {
			g.report(task, recover())
		}
	}()
	work()
	return true
}

// report logs at most one stack a second, because a peer can repeat the message that causes a panic.
func (g *Guard) report(task string, cause any) {
	if cause == nil { // The goroutine is exiting, as that of a failed test does.
		return
	}
	g.panics.Inc()
	now := time.Now().Unix()
	if g.loggedAt.Swap(now) != now {
		g.logger.Error("the SIP edge recovered from a panic", "while", task, "panic", cause, "stack", string(debug.Stack()))
	}
}
