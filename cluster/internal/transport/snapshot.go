package transport

import (
	"context"
	"errors"
	"io"
	"sync"

	"github.com/hashicorp/raft"
)

// chunkSize is how much of a snapshot one call fetches.
const chunkSize = 1 << 20

// offerSnapshot keeps a snapshot open for the length of the call. The receiver pulls
// it with readSnapshot, so neither end holds it in memory, and a broken link
// fails the read that the receiver's Raft is waiting in.
type offerSnapshot struct {
	raft.InstallSnapshotRequest
	snapshotID uint64
}

// readSnapshot is answered with the next chunk, which is empty at the end.
type readSnapshot struct{ snapshotID uint64 }

// InstallSnapshot implements raft.Transport. It tries once, since data cannot be read twice.
func (t *Transport) InstallSnapshot(
	to raft.ServerID, _ raft.ServerAddress, request *raft.InstallSnapshotRequest, response *raft.InstallSnapshotResponse, data io.Reader,
) error {
	ctx := t.currentRole()
	node, err := t.reach(ctx, to)
	if err != nil {
		return ErrAbandoned
	}
	snapshotID := t.snapshots.add(data)
	defer t.snapshots.remove(snapshotID)
	return t.callOnce(ctx, node, to, &offerSnapshot{*request, snapshotID}, response)
}

type openSnapshots struct {
	mu      sync.Mutex // Held while reading, so that Raft cannot close a file under a read.
	last    uint64
	readers map[uint64]io.Reader
}

func (s *openSnapshots) add(data io.Reader) uint64 {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.readers == nil {
		s.readers = map[uint64]io.Reader{}
	}
	s.last++
	s.readers[s.last] = data
	return s.last
}

func (s *openSnapshots) remove(snapshotID uint64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.readers, snapshotID)
}

func (s *openSnapshots) read(snapshotID uint64) ([]byte, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	data := s.readers[snapshotID]
	if data == nil {
		return nil, errors.New("the snapshot is no longer on offer")
	}
	chunk := make([]byte, chunkSize)
	n, err := io.ReadFull(data, chunk)
	if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
		err = nil
	}
	return chunk[:n], err
}

func (t *Transport) fetchSnapshot(ctx context.Context, from, serverID string, snapshotID uint64) io.Reader {
	return &chunkReader{fetch: func() ([]byte, error) {
		return t.Mesh.Call(ctx, from, t.Route, appendRequest(t.envelope(serverID), 0, &readSnapshot{snapshotID}))
	}}
}

type chunkReader struct {
	fetch func() ([]byte, error)
	chunk []byte
	err   error
}

func (r *chunkReader) Read(p []byte) (int, error) {
	if len(r.chunk) == 0 && r.err == nil {
		r.chunk, r.err = r.fetch()
		if len(r.chunk) == 0 && r.err == nil {
			r.err = io.EOF
		}
	}
	n := copy(p, r.chunk)
	r.chunk = r.chunk[n:]
	return n, r.err
}
