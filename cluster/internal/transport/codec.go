package transport

import (
	"fmt"
	"slices"

	"github.com/hashicorp/raft"

	"holdfast/cluster/internal/wire"
)

// A request is a clock reading, one of these, and the RPC's fields. A response
// is a clock reading and its fields.
const (
	opAppend = iota + 1
	opVote
	opPreVote
	opOfferSnapshot
	opReadSnapshot
)

// maxEntries is the most that Raft can be configured to send at once.
const maxEntries = 1024

func appendRequest(b []byte, reading uint64, request any) []byte {
	switch q := request.(type) {
	case *raft.AppendEntriesRequest:
		size := 48
		for _, e := range q.Entries {
			size += 24 + len(e.Data)
		}
		b = wire.AppendUints(slices.Grow(b, size), reading, opAppend,
			q.Term, q.PrevLogEntry, q.PrevLogTerm, q.LeaderCommitIndex, uint64(len(q.Entries)))
		for _, e := range q.Entries {
			b = wire.AppendBytes(wire.AppendUints(b, e.Index, e.Term, uint64(e.Type)), e.Data)
		}
		return b
	case *raft.RequestVoteRequest:
		return wire.AppendBool(wire.AppendUints(b, reading, opVote, q.Term, q.LastLogIndex, q.LastLogTerm), q.LeadershipTransfer)
	case *raft.RequestPreVoteRequest:
		return wire.AppendUints(b, reading, opPreVote, q.Term, q.LastLogIndex, q.LastLogTerm)
	case *offerSnapshot:
		return wire.AppendBytes(wire.AppendUints(b, reading, opOfferSnapshot, q.snapshotID, uint64(q.SnapshotVersion),
			q.Term, q.LastLogIndex, q.LastLogTerm, uint64(q.Size), q.ConfigurationIndex), q.Configuration)
	case *readSnapshot:
		return wire.AppendUints(b, reading, opReadSnapshot, q.snapshotID)
	}
	panic(fmt.Sprintf("no encoding for %T", request))
}

func decodeRequest(b []byte, from raft.RPCHeader) (reading uint64, request any, err error) {
	r := wire.NewReader(b)
	reading = r.Uint()
	switch r.Uint() {
	case opAppend:
		request = &raft.AppendEntriesRequest{RPCHeader: from, Term: r.Uint(),
			PrevLogEntry: r.Uint(), PrevLogTerm: r.Uint(), LeaderCommitIndex: r.Uint(), Entries: decodeEntries(r)}
	case opVote:
		request = &raft.RequestVoteRequest{RPCHeader: from, Term: r.Uint(),
			LastLogIndex: r.Uint(), LastLogTerm: r.Uint(), LeadershipTransfer: r.Bool()}
	case opPreVote:
		request = &raft.RequestPreVoteRequest{RPCHeader: from, Term: r.Uint(), LastLogIndex: r.Uint(), LastLogTerm: r.Uint()}
	case opOfferSnapshot:
		request = &offerSnapshot{snapshotID: r.Uint(), InstallSnapshotRequest: raft.InstallSnapshotRequest{
			RPCHeader: from, SnapshotVersion: raft.SnapshotVersion(r.Uint()), Term: r.Uint(),
			LastLogIndex: r.Uint(), LastLogTerm: r.Uint(), Size: int64(r.Uint()),
			ConfigurationIndex: r.Uint(), Configuration: r.Bytes()}}
	case opReadSnapshot:
		request = &readSnapshot{snapshotID: r.Uint()}
	default:
		r.Fail()
	}
	return reading, request, r.Close()
}

func decodeEntries(r *wire.Reader) (entries []*raft.Log) {
	count := r.Count()
	if count > maxEntries {
		r.Fail()
		return nil
	}
	for range count {
		entries = append(entries, &raft.Log{Index: r.Uint(), Term: r.Uint(), Type: raft.LogType(r.Uint()), Data: r.Bytes()})
	}
	return entries
}

func encodeResponse(reading uint64, response any) []byte {
	b := wire.AppendUints(make([]byte, 0, 32), reading)
	switch a := response.(type) {
	case *raft.AppendEntriesResponse:
		return wire.AppendBool(wire.AppendBool(wire.AppendUints(b, a.Term, a.LastLog), a.Success), a.NoRetryBackoff)
	case *raft.RequestVoteResponse:
		return wire.AppendBool(wire.AppendUints(b, a.Term), a.Granted)
	case *raft.RequestPreVoteResponse:
		return wire.AppendBool(wire.AppendUints(b, a.Term), a.Granted)
	case *raft.InstallSnapshotResponse:
		return wire.AppendBool(wire.AppendUints(b, a.Term), a.Success)
	}
	panic(fmt.Sprintf("no encoding for %T", response))
}

func decodeResponse(b []byte, response any) (reading uint64, err error) {
	r := wire.NewReader(b)
	reading = r.Uint()
	switch a := response.(type) {
	case *raft.AppendEntriesResponse:
		a.Term, a.LastLog, a.Success, a.NoRetryBackoff = r.Uint(), r.Uint(), r.Bool(), r.Bool()
	case *raft.RequestVoteResponse:
		a.Term, a.Granted = r.Uint(), r.Bool()
	case *raft.RequestPreVoteResponse:
		a.Term, a.Granted = r.Uint(), r.Bool()
	case *raft.InstallSnapshotResponse:
		a.Term, a.Success = r.Uint(), r.Bool()
	}
	return reading, r.Close()
}
