package raftnode

import (
	"context"
	"io"
	"log/slog"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/hashicorp/raft"
	"github.com/stretchr/testify/require"

	"holdfast/cluster/internal/link"
	"holdfast/cluster/internal/topology"
	"holdfast/cluster/internal/transport"
	"holdfast/cluster/internal/wal"
)

// promptly is below Raft's own timeout, so what happens within it was caused by the test.
const promptly = timeout - 500*time.Millisecond

var pair = topology.Placement{Replicas: []string{"node", "peer"}, Voters: []string{"node", "peer"}}

// text is a StateMachine that joins its entries.
type text struct {
	mu      sync.Mutex
	applied string
}

func (m *text) String() string {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.applied
}

func (m *text) Apply(_, _ uint64, data []byte) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.applied += string(data)
}

func (m *text) Snapshot() func(io.Writer) error { return writing(m.String()) }

func (m *text) Restore(source io.Reader) error {
	all, err := io.ReadAll(source)
	m.mu.Lock()
	defer m.mu.Unlock()
	m.applied = string(all)
	return err
}

func writing(content string) func(io.Writer) error {
	return func(w io.Writer) error {
		_, err := io.WriteString(w, content)
		return err
	}
}

type stoppedClock struct{}

func (stoppedClock) Reading() uint64 { return 0 }
func (stoppedClock) Observe(uint64)  {}

// serveFunc is a link.Handler that only serves calls.
type serveFunc func(ctx context.Context, from string, request []byte) ([]byte, error)

func (f serveFunc) Serve(ctx context.Context, from string, _ link.Route, request []byte) ([]byte, error) {
	return f(ctx, from, request)
}
func (serveFunc) Up(link.Identity)                                                  {}
func (serveFunc) Down(string, error)                                                {}
func (serveFunc) Receive(string, link.Route, []byte)                                {}
func (serveFunc) Removed(string)                                                    {}
func (serveFunc) AnswerJoin(context.Context, link.Versions, []byte) ([]byte, error) { return nil, nil }

// fixture is a real Node, linked to a peer that has no Raft: the test sends and answers that peer's RPCs itself.
type fixture struct {
	*Node
	t       *testing.T
	machine *text
	peer    *transport.Transport
	roles   chan roleChange
	faults  chan error
}

type roleChange struct {
	role Role
	term uint64
}

func newStorage(t *testing.T) (Storage, *wal.Log) {
	log, err := wal.Open(t.TempDir(), 64<<10)
	require.NoError(t, err)
	t.Cleanup(func() { log.Close() })
	return Storage{Log: log.Group(0), Path: t.TempDir()}, log
}

func listen(t *testing.T, name string) *link.Mesh {
	mesh, err := link.Listen(link.Config{
		Self:   link.Identity{Name: name, Versions: link.Versions{MinVersion: 1, MaxVersion: 1}},
		Listen: "127.0.0.1:0", Secrets: [][]byte{[]byte("secret")}, Logger: slog.New(slog.DiscardHandler),
	})
	require.NoError(t, err)
	t.Cleanup(func() { mesh.Close() })
	return mesh
}

func startPair(t *testing.T, edits ...func(*Node)) *fixture {
	storage, _ := newStorage(t)
	require.NoError(t, storage.Bootstrap(pair))
	return startOn(t, storage, edits...)
}

func startOn(t *testing.T, storage Storage, edits ...func(*Node)) *fixture {
	f := &fixture{t: t, machine: &text{}, roles: make(chan roleChange, 1000), faults: make(chan error, 1000)}
	ours, theirs := listen(t, "node"), listen(t, "peer")
	await := func(_ context.Context, serverID string) (string, error) { return serverID, nil }
	f.Node = New(t.Context(), Config{
		Storage: storage, StateMachine: f.machine, Logger: slog.New(slog.DiscardHandler), Mesh: ours, Clock: stoppedClock{}, Await: await,
		RoleChanged: func(role Role, term uint64) { f.roles <- roleChange{role, term} },
		Appended:    func() {},
		Replicated:  func(int, uint64) {},
		DiskFailed:  func(err error) { f.faults <- err },
	})
	for _, edit := range edits {
		edit(f.Node)
	}
	f.peer = transport.New(t.Context(), transport.Config{
		Self: "peer", Await: await, Mesh: theirs, Clock: stoppedClock{}, Appended: func() {},
		Replicated: func([]*raft.Log) error { return nil },
	})
	require.NoError(t, f.Start("node"))
	t.Cleanup(func() { require.NoError(t, f.Shutdown()) })
	ours.SetMembers(link.Membership{Peers: map[string]string{"peer": theirs.Address()}})
	theirs.SetMembers(link.Membership{Peers: map[string]string{"node": ours.Address()}})
	ours.Start(serveFunc(f.Serve))
	theirs.Start(serveFunc(f.peer.Serve))
	return f
}

// append has the peer, as the leader of a term, send entries of that term. It reports whether the node took them.
func (f *fixture) append(term, previousTerm, previousIndex uint64, data ...string) bool {
	request := &raft.AppendEntriesRequest{Term: term, PrevLogTerm: previousTerm, PrevLogEntry: previousIndex}
	for i, d := range data {
		request.Entries = append(request.Entries, &raft.Log{Index: previousIndex + 1 + uint64(i), Term: term, Data: []byte(d)})
	}
	var response raft.AppendEntriesResponse
	require.NoError(f.t, f.peer.AppendEntries("node", "", request, &response))
	return response.Success
}

func (f *fixture) installSnapshot(term, index uint64, content string) {
	request := &raft.InstallSnapshotRequest{
		SnapshotVersion: raft.SnapshotVersionMax, Term: term, LastLogTerm: term, LastLogIndex: index, Size: int64(len(content)),
		Configuration: raft.EncodeConfiguration(configurationOf(pair)), ConfigurationIndex: 1,
	}
	var response raft.InstallSnapshotResponse
	require.NoError(f.t, f.peer.InstallSnapshot("node", "", request, &response, strings.NewReader(content)))
	require.True(f.t, response.Success)
}

// awaitVoteRequest returns the next RPC to the peer, which must ask for a real vote.
func (f *fixture) awaitVoteRequest() (raft.RPC, *raft.RequestVoteRequest) {
	select {
	case rpc := <-f.peer.Consumer():
		require.IsType(f.t, &raft.RequestVoteRequest{}, rpc.Command)
		return rpc, rpc.Command.(*raft.RequestVoteRequest)
	case <-time.After(promptly):
		require.FailNow(f.t, "no vote was asked for")
		return raft.RPC{}, nil
	}
}

// awaitRole returns the term in which the node next reports a role.
func (f *fixture) awaitRole(role Role) uint64 {
	for deadline := time.After(promptly); ; {
		select {
		case change := <-f.roles:
			if change.role == role {
				return change.term
			}
		case <-deadline:
			require.FailNow(f.t, "the node did not become a "+role.String())
		}
	}
}

func (f *fixture) awaitApplied(want string) {
	require.Eventually(f.t, func() bool { return f.machine.String() == want }, promptly, time.Millisecond)
}
