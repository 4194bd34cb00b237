package sip

import (
	"context"
	"slices"
	"sync"
	"time"

	"holdfast/internal/model"
	"holdfast/internal/platform/wake"
)

// Only the edge knows that a connection has closed. It marks the bindings that were registered on it, so that calls
// turn to the device's other flows, and operators see that it is out of reach. The bindings stay until they expire:
// a device usually connects again within seconds, and would otherwise lose its functional aliases.

// closedWriters is how many such marks are written at once. When a mobile network fails, thousands of connections close together.
const closedWriters = 16

// registeredConnections knows which public identities have registered on each open connection.
type registeredConnections struct {
	mu         sync.Mutex
	identities map[uint64][]string // By connection.
	unmarked   []closedFlow        // At most one for each binding.
	wake       wake.Signal
}

type closedFlow struct {
	identity string
	flow     *model.Flow
}

// watchConnection follows a REGISTER that has been stored.
func (e *Edge) watchConnection(identity string, flow *model.Flow) {
	if !flow.Reliable() || flow.Core || !e.atVersion2() { // We can open a core's connection again ourselves.
		return
	}
	c := &e.registered
	c.mu.Lock()
	if !slices.Contains(c.identities[flow.Connection], identity) {
		c.identities[flow.Connection] = append(c.identities[flow.Connection], identity)
	}
	c.mu.Unlock()
	if !e.sockets.IsOpen(flow) { // It closed while the REGISTER was being stored.
		c.closed(flow)
	}
}

func (c *registeredConnections) closed(flow *model.Flow) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, identity := range c.identities[flow.Connection] {
		c.unmarked = append(c.unmarked, closedFlow{identity, flow})
		c.wake.Raise()
	}
	delete(c.identities, flow.Connection)
}

func (c *registeredConnections) nextUnmarked() (next closedFlow, found bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if len(c.unmarked) == 0 {
		return next, false
	}
	next, c.unmarked = c.unmarked[0], c.unmarked[1:]
	c.wake.Raise() // Another writer takes the next.
	return next, true
}

func (e *Edge) storeClosed() {
	for {
		select {
		case <-e.ctx.Done():
			return
		case <-e.registered.wake:
		}
		closed, pending := e.registered.nextUnmarked()
		for pending && e.ctx.Err() == nil {
			e.guard.Run("marking a closed connection", func() {
				pending = false // So a panic is not repeated.
				pending = e.markClosed(closed) != nil && wake.Sleep(e.ctx, resendInterval) == nil
			})
		}
	}
}

func (e *Edge) markClosed(closed closedFlow) error {
	directory, now := e.cfg.Directory, time.Now().UnixMilli()
	isOnIt := func(b *model.Binding) bool { return b.Flow.Same(closed.flow) }
	if !slices.ContainsFunc(directory.Registration(directory.Holder(closed.identity, now)).Valid(now), isOnIt) {
		return nil // The device has deregistered, or has come back already.
	}
	ctx, cancel := context.WithTimeout(e.ctx, writeTimeout)
	defer cancel()
	_, err := directory.EditBindings(ctx, closed.identity, "", now, func(bindings []*model.Binding) []*model.Binding {
		for _, b := range bindings {
			b.Closed = b.Closed || isOnIt(b)
		}
		return bindings
	})
	return err
}
