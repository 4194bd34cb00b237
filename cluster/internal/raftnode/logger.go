package raftnode

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/hashicorp/go-hclog"
	"github.com/hashicorp/raft"

	"holdfast/cluster/internal/link"
	"holdfast/cluster/internal/transport"
)

// repeatDelay is the least time between two warnings with the same text.
const repeatDelay = 10 * time.Second

// routineWarnings begin what Raft says in the ordinary course of elections and
// catching up. The one fact behind them, that a peer is down, is logged elsewhere.
var routineWarnings = []string{
	"appendEntries rejected",
	"clearing log suffix",
	"duplicate requestVote",
	"Election timeout reached",
	"failed to contact",
	"failed to get previous log",
	"heartbeat timeout reached",
	"no known peers",
	"not part of stable configuration",
	"peer has newer term",
	"previous log term mis-match",
	"rejecting ",
	"skipping application of old log",
}

var routineErrors = []error{
	ErrUnknownServer, transport.ErrAbandoned, link.ErrDown, context.Canceled, raft.ErrLogNotFound, raft.ErrRaftShutdown,
}

// logger passes Raft's warnings and errors to slog, and drops the rest.
type logger struct {
	hclog.Logger
	out *slog.Logger

	mu     sync.Mutex
	logged map[string]time.Time
}

func newLogger(out *slog.Logger) *logger {
	return &logger{Logger: hclog.NewNullLogger(), out: out, logged: map[string]time.Time{}}
}

func (l *logger) With(...any) hclog.Logger { return l }

func (l *logger) Warn(message string, args ...any)  { l.log(slog.LevelWarn, message, args) }
func (l *logger) Error(message string, args ...any) { l.log(slog.LevelError, message, args) }

func (l *logger) log(level slog.Level, message string, args []any) {
	if isRoutine(message, args) || !l.isDue(message) {
		return
	}
	texts := make([]any, len(args))
	for i, arg := range args {
		texts[i] = fmt.Sprint(arg)
	}
	l.out.Log(context.Background(), level, "raft: "+message, texts...)
}

func (l *logger) isDue(message string) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	if time.Since(l.logged[message]) < repeatDelay {
		return false
	}
	l.logged[message] = time.Now()
	return true
}

func isRoutine(message string, args []any) bool {
	for _, arg := range args {
		if err, ok := arg.(error); ok && slices.ContainsFunc(routineErrors, func(routine error) bool { return errors.Is(err, routine) }) {
			return true
		}
	}
	return slices.ContainsFunc(routineWarnings, func(start string) bool { return strings.HasPrefix(message, start) })
}
