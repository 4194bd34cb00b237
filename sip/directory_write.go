package sip

import (
	"context"
	"errors"
	"time"

	"holdfast/internal/model"
	"holdfast/sip/internal/wire"
)

// REGISTER and PUBLISH change the directory, and are answered by the edge once that change is committed.

const (
	maxWrites    = 4096
	writeTimeout = 3 * time.Second
)

// directoryWrite makes a request's change. It returns the headers for the 200, or why the request fails.
type directoryWrite func(context.Context) (wire.HeaderBuf, *wire.StatusError)

// writeDirectory runs a write, and answers its request. then, if it is not nil, is called after a 200.
func (e *Edge) writeDirectory(req *model.Message, write directoryWrite, then func()) *wire.StatusError {
	return e.serveAside(req, func() {
		if e.writeAndAnswer(req, write) && then != nil {
			e.guard.Run("following up a request", then)
		}
	})
}

// serveAside serves a request on another goroutine, because the caller's reads a socket that many share.
func (e *Edge) serveAside(req *model.Message, serve func()) *wire.StatusError {
	select {
	case e.writes <- struct{}{}:
	default:
		return wire.Unavailable("too many directory writes are waiting")
	}
	e.workers.Go(func() {
		defer func() { <-e.writes }()
		if !e.guard.Run("writing to the directory", serve) {
			e.guard.Run("refusing a request", func() { e.refuse(req, serverFailed) })
		}
	})
	return nil
}

func (e *Edge) writeAndAnswer(req *model.Message, write directoryWrite) (succeeded bool) {
	ctx, cancel := context.WithTimeout(e.ctx, writeTimeout)
	defer cancel()
	headers, err := write(ctx)
	if err != nil {
		e.refuse(req, err)
		return false
	}
	e.sendOK(req, headers)
	return true
}

// writeError turns the error of a directory write into a response. It returns nil for nil.
func writeError(err error) *wire.StatusError {
	if err == nil {
		return nil
	}
	if refusal, ok := errors.AsType[model.IsolationError](err); ok {
		return wire.Unavailable(refusal.Error())
	}
	if errors.Is(err, context.DeadlineExceeded) {
		return wire.Unavailable("the directory did not commit in time: it has no quorum, or is too slow")
	}
	return wire.Unavailable("the directory has no quorum")
}
