package transport

import (
	"reflect"
	"testing"

	"github.com/hashicorp/raft"
	"github.com/stretchr/testify/require"
)

var sender = Header("n1")

var requests = []any{
	&raft.AppendEntriesRequest{RPCHeader: sender, Term: 1},
	&raft.AppendEntriesRequest{RPCHeader: sender, Term: 1, PrevLogEntry: 2, PrevLogTerm: 3, LeaderCommitIndex: 4,
		Entries: []*raft.Log{{Index: 5, Term: 6, Type: raft.LogNoop}, {Index: 7, Term: 8, Data: []byte("data")}}},
	&raft.RequestVoteRequest{RPCHeader: sender, Term: 1, LastLogIndex: 2, LastLogTerm: 3, LeadershipTransfer: true},
	&raft.RequestPreVoteRequest{RPCHeader: sender, Term: 1, LastLogIndex: 2, LastLogTerm: 3},
	&offerSnapshot{raft.InstallSnapshotRequest{RPCHeader: sender, SnapshotVersion: 1, Term: 2, LastLogIndex: 3,
		LastLogTerm: 4, Size: 5, ConfigurationIndex: 6, Configuration: []byte("servers")}, 7},
	&readSnapshot{1},
}

var responses = []any{
	&raft.AppendEntriesResponse{Term: 1, LastLog: 2, Success: true},
	&raft.AppendEntriesResponse{Term: 1, LastLog: 2, NoRetryBackoff: true},
	&raft.RequestVoteResponse{Term: 2, Granted: true},
	&raft.RequestPreVoteResponse{Term: 2, Granted: true},
	&raft.InstallSnapshotResponse{Term: 2, Success: true},
}

func blank(like any) any { return reflect.New(reflect.TypeOf(like).Elem()).Interface() }

func TestRoundTrip(t *testing.T) {
	for _, want := range requests {
		reading, got, err := decodeRequest(appendRequest(nil, 99, want), sender)
		require.NoError(t, err)
		require.Equal(t, []any{uint64(99), want}, []any{reading, got})
	}
	for _, want := range responses {
		got := blank(want)
		reading, err := decodeResponse(encodeResponse(99, want), got)
		require.NoError(t, err)
		require.Equal(t, []any{uint64(99), want}, []any{reading, got})
	}
}

func FuzzDecode(f *testing.F) {
	for _, request := range requests {
		f.Add(appendRequest(nil, 99, request))
	}
	f.Fuzz(func(t *testing.T, input []byte) {
		for _, response := range responses {
			_, _ = decodeResponse(input, blank(response))
		}
		if reading, request, err := decodeRequest(input, sender); err == nil {
			_, again, err := decodeRequest(appendRequest(nil, reading, request), sender)
			require.NoError(t, err)
			require.Equal(t, request, again)
		}
	})
}
