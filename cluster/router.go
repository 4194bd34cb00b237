package cluster

import (
	"context"
	"fmt"

	"holdfast/cluster/internal/link"
)

// The services that share the link. Their numbers are part of its format.
const (
	serviceHandler = iota // Send and Call.
	serviceStatus
	serviceRaft
	servicePoll
	serviceUpdate    // To the directory's leader.
	serviceSync      // To the directory's leader.
	serviceCommitted // From the directory's leader.
	serviceChart
	serviceBackup
)

// Send queues a copy of a payload of up to 1 MiB for another node's
// Handler.Receive. It never blocks. Payloads arrive in order, but are dropped
// while the peer is down or far behind.
func (n *Node) Send(to string, payload []byte) {
	if !n.mesh.Send(to, link.Route{Service: serviceHandler}, payload) {
		n.metrics.drops.Inc()
	}
}

// Call asks a node's Handler.Answer, and fails as soon as that node is down.
// Request and answer may each have up to 128 MiB. Another node's error arrives as its text.
func (n *Node) Call(ctx context.Context, to string, request []byte) ([]byte, error) {
	return n.call(ctx, to, link.Route{Service: serviceHandler}, request)
}

func (n *Node) call(ctx context.Context, to string, route link.Route, request []byte) ([]byte, error) {
	if !n.running.Load() {
		return nil, errNotRunning
	}
	if to == n.name {
		return router{n}.Serve(ctx, to, route, request)
	}
	return n.mesh.Call(ctx, to, route, request)
}

// router is the link's Handler: it passes what arrives to the part that it is for.
type router struct{ *Node }

func (r router) Up(who link.Identity) { r.roster.up(who) }

func (r router) Down(name string, cause error) { r.roster.down(name, cause) }

func (r router) Removed(string) { r.halt(ErrRemoved) }

func (r router) Receive(from string, route link.Route, message []byte) {
	var err error
	switch route.Service {
	case serviceHandler:
		r.handler.Receive(from, message)
	case serviceStatus:
		err = r.roster.heard(from, message)
	case serviceChart:
		err = r.roster.heardChart(message)
	case serviceCommitted:
		err = r.directory.heardCommitted(from, message)
	}
	if err != nil {
		r.logger.Warn("a peer sent an unreadable message", "peer", from, "service", route.Service, "cause", err)
	}
}

func (r router) Serve(ctx context.Context, from string, route link.Route, request []byte) ([]byte, error) {
	if route.Service == serviceHandler {
		return r.handler.Answer(ctx, from, request)
	}
	if int(route.Group) >= len(r.groups) || !r.seated.Load() {
		return nil, fmt.Errorf("%s has no replica of %s", r.name, groupID(route.Group))
	}
	switch g := r.groups[route.Group]; route.Service {
	case serviceRaft:
		return r.serveRaft(ctx, g, from, request)
	case servicePoll:
		s, err := g.standing(ctx)
		return s.encode(), err
	case serviceUpdate:
		if err := r.awaitFormat(ctx); err != nil {
			return nil, err
		}
		return r.directory.serveUpdate(ctx, from, request)
	case serviceBackup:
		return g.serveBackup()
	case serviceSync:
		return r.directory.serveSync()
	}
	return nil, fmt.Errorf("%s has no service %d", r.name, route.Service)
}

func (r router) serveRaft(ctx context.Context, g *group, from string, request []byte) ([]byte, error) {
	// Waiting, and not refusing, spares the sender Raft's back-off if its status is just behind.
	for o := r.roster.outlook(); !o.reaches(from); o = r.roster.outlook() {
		select {
		case <-o.stale:
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
	if err := r.awaitFormat(ctx); err != nil {
		return nil, err
	}
	reply, err := g.transport.Serve(ctx, from, request)
	if r.Err() != nil { // What the reply promises may not be on the disk.
		<-ctx.Done()
		return nil, r.Err()
	}
	return reply, err
}
