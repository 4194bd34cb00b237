// Package transport carries one Raft group's RPCs over the links between nodes.
// To Raft, a server's ID and its address are both the member's server ID (see package topology).
// So link addresses can change without Raft knowing, and a node that lost its disk is another server.
package transport

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/hashicorp/raft"

	"holdfast/cluster/internal/link"
	"holdfast/cluster/internal/wire"
)

// voteTimeout ends a vote request that waits for an absent peer. A candidate
// asks anew with each election, and would otherwise pile up goroutines.
const voteTimeout = 3 * time.Second

// ErrAbandoned ends an RPC whose answer no longer matters.
var ErrAbandoned = errors.New("the RPC was abandoned")

// Clock is a group's shared time. Every RPC and every answer carries a reading.
type Clock interface {
	Reading() uint64
	Observe(reading uint64)
}

// Config describes one group's end of the links.
type Config struct {
	Self string // This node's server ID. It may be set until Raft starts.
	// Await returns the name of a server's node, when that can take part in Raft.
	Await func(ctx context.Context, serverID string) (string, error)
	Mesh  *link.Mesh
	Route link.Route // Requests on it must reach Serve on the other nodes.
	Clock Clock
	// Appended is called when a leader has added to this node's log. It must not block.
	Appended func()
	// Installed is called when Raft has taken a snapshot in, before the leader hears of that.
	Installed func(*raft.InstallSnapshotRequest)
	// Replicated is called when a follower has stored entries of ours, before Raft hears of that. An error fails the RPC.
	Replicated func([]*raft.Log) error
}

// Transport is a raft.Transport.
type Transport struct {
	Config
	life      context.Context
	incoming  chan raft.RPC
	snapshots openSnapshots
	contacts  contacts

	mu      sync.Mutex
	role    context.Context // Ends when Raft changes its role.
	endRole context.CancelFunc
}

var (
	_ raft.Transport   = (*Transport)(nil)
	_ raft.WithPreVote = (*Transport)(nil)
)

// New returns a Transport that works until life ends. End it before shutting
// Raft down, which waits for the RPCs in progress.
func New(life context.Context, cfg Config) *Transport {
	t := &Transport{Config: cfg, life: life, incoming: make(chan raft.RPC, 16)}
	t.role, t.endRole = context.WithCancel(life)
	return t
}

// Abandon ends the RPCs in progress. Call it when Raft changes its role, or
// each term would leave behind the RPCs that wait for an absent peer.
func (t *Transport) Abandon() {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.endRole()
	t.role, t.endRole = context.WithCancel(t.life)
}

func (t *Transport) currentRole() context.Context {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.role
}

// call waits for a link that is down, and repeats a request that one lost. If
// it failed instead, Raft would back off, and ignore a returned peer for seconds.
func (t *Transport) call(ctx context.Context, to raft.ServerID, request, response any) error {
	for {
		node, err := t.reach(ctx, to)
		if err == nil {
			err = t.callOnce(ctx, node, to, request, response)
		}
		if err != nil && ctx.Err() != nil {
			return ErrAbandoned
		}
		if !errors.Is(err, link.ErrDown) {
			return err
		}
	}
}

func (t *Transport) reach(ctx context.Context, to raft.ServerID) (node string, err error) {
	node, err = t.Await(ctx, string(to))
	if err != nil {
		return "", err
	}
	if err := t.Mesh.Await(ctx, node); err != nil {
		return "", err
	}
	return t.Await(ctx, string(to)) // The node that came back may have another disk.
}

// envelope begins a request with the server IDs that it is from and for.
func (t *Transport) envelope(to string) []byte {
	return wire.AppendBytes(wire.AppendBytes(nil, t.Self), to)
}

func (t *Transport) callOnce(ctx context.Context, node string, to raft.ServerID, request, response any) error {
	reply, err := t.Mesh.Call(ctx, node, t.Route, appendRequest(t.envelope(string(to)), t.Clock.Reading(), request))
	if err != nil {
		return err
	}
	reading, err := decodeResponse(reply, response)
	if err == nil {
		t.Clock.Observe(reading)
	}
	return err
}

// Serve answers a request of another node's Transport.
func (t *Transport) Serve(ctx context.Context, from string, encoded []byte) ([]byte, error) {
	r := wire.NewReader(encoded)
	serverID := string(r.Bytes())
	if to := string(r.Bytes()); to != t.Self {
		return nil, fmt.Errorf("a request for %q has reached %q", to, t.Self)
	}
	reading, request, err := decodeRequest(r.Rest(), Header(serverID))
	if err != nil {
		return nil, err
	}
	t.Clock.Observe(reading)
	rpc := raft.RPC{Command: request}
	switch request := request.(type) {
	case *readSnapshot:
		return t.snapshots.read(request.snapshotID)
	case *offerSnapshot:
		rpc = raft.RPC{Command: &request.InstallSnapshotRequest, Reader: t.fetchSnapshot(ctx, from, serverID, request.snapshotID)}
		defer t.Appended()
	case *raft.RequestVoteRequest:
		// The candidate may have its vote from an entry that we lack, and may need ours (Ongaro's dissertation, 4.1).
		// The library would refuse it, unless the request has no ID. Pre-votes keep theirs, so a removed server disturbs nobody.
		request.ID = nil
	case *raft.AppendEntriesRequest:
		if len(request.Entries) > 0 {
			defer t.Appended()
		}
	}
	response, err := t.deliver(ctx, rpc)
	if err != nil {
		return nil, err
	}
	if a, ok := response.(*raft.InstallSnapshotResponse); ok && a.Success {
		t.Installed(rpc.Command.(*raft.InstallSnapshotRequest))
	}
	return encodeResponse(t.Clock.Reading(), response), nil
}

// Inject hands the local Raft an RPC, and waits until it has been handled.
func (t *Transport) Inject(ctx context.Context, request any) error {
	_, err := t.deliver(ctx, raft.RPC{Command: request})
	return err
}

func (t *Transport) deliver(ctx context.Context, rpc raft.RPC) (any, error) {
	answer := make(chan raft.RPCResponse, 1)
	rpc.RespChan = answer
	select {
	case t.incoming <- rpc:
	case <-ctx.Done():
		return nil, ctx.Err()
	}
	select {
	case a := <-answer:
		return a.Response, a.Error
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

// Header returns the header of an RPC from a server.
func Header(from string) raft.RPCHeader {
	name := []byte(from)
	return raft.RPCHeader{ProtocolVersion: raft.ProtocolVersionMax, ID: name, Addr: name}
}

// AppendEntries implements raft.Transport.
func (t *Transport) AppendEntries(
	to raft.ServerID, _ raft.ServerAddress, request *raft.AppendEntriesRequest, response *raft.AppendEntriesResponse,
) error {
	if t.contacts.needless(to, request, time.Now()) {
		*response = raft.AppendEntriesResponse{Term: request.Term, Success: true}
		return nil
	}
	err := t.call(t.currentRole(), to, request, response)
	if err != nil || !response.Success {
		return err
	}
	t.contacts.note(to, request.Term, time.Now())
	if len(request.Entries) == 0 {
		return nil
	}
	return t.Replicated(request.Entries)
}

// RequestVote implements raft.Transport.
func (t *Transport) RequestVote(
	to raft.ServerID, _ raft.ServerAddress, request *raft.RequestVoteRequest, response *raft.RequestVoteResponse,
) error {
	return t.askForVote(to, request, response)
}

// RequestPreVote implements raft.WithPreVote.
func (t *Transport) RequestPreVote(
	to raft.ServerID, _ raft.ServerAddress, request *raft.RequestPreVoteRequest, response *raft.RequestPreVoteResponse,
) error {
	return t.askForVote(to, request, response)
}

func (t *Transport) askForVote(to raft.ServerID, request, response any) error {
	ctx, cancel := context.WithTimeout(t.currentRole(), voteTimeout)
	defer cancel()
	return t.call(ctx, to, request, response)
}

// TimeoutNow refuses. A leader hands over by resigning: the library's own
// transfer blocks writes for seconds when it fails, and can leave them blocked.
func (t *Transport) TimeoutNow(raft.ServerID, raft.ServerAddress, *raft.TimeoutNowRequest, *raft.TimeoutNowResponse) error {
	return errors.ErrUnsupported
}

// AppendEntriesPipeline refuses: a pipeline may never resume after a follower's stall.
func (t *Transport) AppendEntriesPipeline(raft.ServerID, raft.ServerAddress) (raft.AppendPipeline, error) {
	return nil, raft.ErrPipelineReplicationNotSupported
}

// SetHeartbeatHandler does nothing. A heartbeat handled outside Raft's main
// loop races with appends, and can make committed logs diverge.
func (t *Transport) SetHeartbeatHandler(func(raft.RPC)) {}

// Consumer implements raft.Transport.
func (t *Transport) Consumer() <-chan raft.RPC { return t.incoming }

// LocalAddr implements raft.Transport.
func (t *Transport) LocalAddr() raft.ServerAddress { return raft.ServerAddress(t.Self) }

// EncodePeer implements raft.Transport.
func (t *Transport) EncodePeer(_ raft.ServerID, name raft.ServerAddress) []byte { return []byte(name) }

// DecodePeer implements raft.Transport.
func (t *Transport) DecodePeer(name []byte) raft.ServerAddress { return raft.ServerAddress(name) }
