package sip

import (
	"context"
	"maps"
	"sync"
	"time"

	"holdfast/internal/codec/body"
	"holdfast/internal/model"
	"holdfast/internal/platform/wake"
	"holdfast/sip/internal/limit"
	"holdfast/sip/internal/wire"
)

const (
	// locationInterval is the least time between two commits of location reports from one node.
	locationInterval = 20 * time.Millisecond
	// maxReports bounds the reports that wait for their answer. Past it they are answered at once.
	maxReports = 20000
)

// locationWriter writes location reports behind, many in one commit, so that they never slow a call.
// A report's 200 waits for that commit, so that a call which follows it finds it, but
// does not depend on it: what could not be stored goes with the next commit.
type locationWriter struct {
	mu      sync.Mutex
	latest  map[string]*model.Location // By user.
	waiting []*model.Message
	seen    limit.TTLMap[uint64, bool] // Transactions, so that a retransmission does not move its user back.
	wake    wake.Signal
}

// readPosition reads the location report of a request, if it has one (TS 24.379 13.2.4).
// A faulty one must not cost the call or the alert that it came with.
func (e *Edge) readPosition(r *received) *wire.StatusError {
	part := body.Location(r.Body)
	if part == nil {
		if r.Method == wire.INVITE && r.Body.Presence != nil { // A SIP phone gives its place as a PIDF-LO.
			r.Position = body.Geolocation(r.Header("content-type"), r.RawBody)
		}
		return nil
	}
	var err error
	r.Position, err = body.DecodePosition(part)
	if err == nil {
		return nil
	}
	if r.isReport() {
		return wire.BadRequest("%v", err)
	}
	e.metrics.Dropped.WithLabelValues("malformed_body").Inc()
	return nil
}

// isReport tells a MESSAGE that only reports a location from one that asks for something.
func (r *received) isReport() bool {
	return r.Method == wire.MESSAGE && body.Location(r.Body) != nil && !r.Body.Info.HasIndications()
}

// noteLocation notes where a request's sender is. If answer is set, the request is answered in time.
func (e *Edge) noteLocation(req *model.Message, answer bool) {
	l := &e.locations
	l.mu.Lock()
	defer l.mu.Unlock()
	if _, repeated := l.seen.Get(req.Transaction); req.Position != nil && !repeated {
		now := time.Now()
		l.seen.Put(req.Transaction, true, now)
		l.latest[req.User] = &model.Location{Position: req.Position, At: now.UnixMilli()}
	}
	switch {
	case answer && (req.Position == nil || len(l.waiting) >= maxReports):
		e.sendOK(req, nil)
	case answer:
		l.waiting = append(l.waiting, req)
	}
	l.wake.Raise()
}

func (e *Edge) storeLocations() {
	for {
		select {
		case <-e.ctx.Done():
			return
		case <-e.locations.wake:
		}
		next := time.After(locationInterval)
		e.guard.Run("storing locations", e.flushLocations)
		<-next
	}
}

func (e *Edge) flushLocations() {
	l := &e.locations
	l.mu.Lock()
	batch, waiting := l.latest, l.waiting
	l.latest, l.waiting = map[string]*model.Location{}, nil
	l.mu.Unlock()

	ctx, cancel := context.WithTimeout(e.ctx, writeTimeout)
	defer cancel()
	if len(batch) > 0 && e.cfg.Directory.PutLocations(ctx, batch) != nil {
		l.mu.Lock()
		maps.Copy(batch, l.latest)
		l.latest = batch
		l.mu.Unlock()
	}
	for _, req := range waiting {
		e.sendOK(req, nil)
	}
}

// configureReports has the user's shard send a newly registered MCPTT client its
// reporting configuration (TS 24.379 13.2.2): the edge has no transactions of its own.
func (e *Edge) configureReports(req *model.Message, contact string, system *model.System) {
	if system.LocationInterval == 0 || e.cfg.Directory.User(req.User) == nil {
		return
	}
	slot := e.cfg.Shards.Slot(req.User)
	e.forward(&model.Message{
		Method: wire.REGISTER, User: req.User, Contact: contact, Flow: req.Flow, Slot: slot,
		Body: &model.Body{
			Info:   &model.Info{RequestUri: req.User},
			Others: []*model.Part{body.LocationConfiguration(system.LocationInterval / model.Second)},
		},
	}, slot)
}
