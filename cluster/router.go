package cluster

import (
	"context"
	"fmt"

	"holdfast/cluster/internal/link"
	"holdfast/cluster/internal/topology"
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
	serviceTopology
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

func (r router) Up(who link.Identity) { r.peers.up(who) }

func (r router) Down(name string, cause error) { r.peers.down(name, cause) }

func (r router) Removed(string) { r.halt(ErrRemoved) }

func (r router) Receive(from string, route link.Route, message []byte) {
	var err error
	switch route.Service {
	case serviceHandler:
		r.handler.Receive(from, message)
	case serviceStatus:
		err = r.peers.receiveStatus(from, message)
	case serviceTopology:
		err = r.peers.receiveTopology(message)
	case serviceCommitted:
		err = r.directory.receiveCommitted(from, message)
	}
	if err != nil {
		r.logger.Warn("a peer sent an unreadable message", "peer", from, "service", route.Service, "cause", err)
	}
}

func (r router) Serve(ctx context.Context, from string, route link.Route, request []byte) ([]byte, error) {
	if route.Service == serviceHandler {
		return r.handler.Answer(ctx, from, request)
	}
	if int(route.Group) >= len(r.groups) || !r.groupsRunning.Load() {
		return nil, fmt.Errorf("%s has no replica of %s", r.name, topology.GroupID(route.Group))
	}
	switch g := r.groups[route.Group]; route.Service {
	case serviceRaft:
		return r.serveRaft(ctx, g, from, request)
	case servicePoll:
		reply, err := g.answerPoll(ctx)
		return reply.encode(), err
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
	// The sender's status may be just behind its request. A refusal would make its Raft back off, so we wait.
	for cs := r.state(); !cs.reaches(from); cs = r.state() {
		select {
		case <-cs.changed:
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
	if err := r.awaitFormat(ctx); err != nil {
		return nil, err
	}
	reply, err := g.raft.Serve(ctx, from, request)
	if r.Err() != nil { // The node has halted, so what the reply promises may not be on the disk.
		<-ctx.Done()
		return nil, r.Err()
	}
	return reply, err
}
