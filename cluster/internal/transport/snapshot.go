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

// offerSnapshot lends a snapshot for the length of the call. The receiver pulls
// it with readSnapshot, so neither end holds it in memory, and a broken link
// fails the read that the receiver's Raft is waiting in.
type offerSnapshot struct {
	raft.InstallSnapshotRequest
	loan uint64
}

// readSnapshot is answered with the next chunk, which is empty at the end.
type readSnapshot struct{ loan uint64 }

// InstallSnapshot implements raft.Transport. It tries once, since data cannot be read twice.
func (t *Transport) InstallSnapshot(to raft.ServerID, _ raft.ServerAddress, request *raft.InstallSnapshotRequest, response *raft.InstallSnapshotResponse, data io.Reader) error {
	ctx := t.currentRole()
	node, err := t.reach(ctx, to)
	if err != nil {
		return ErrAbandoned
	}
	loan := t.lent.add(data)
	defer t.lent.remove(loan)
	return t.callOnce(ctx, node, to, &offerSnapshot{*request, loan}, response)
}

type lentSnapshots struct {
	mu      sync.Mutex // Held while reading, so that Raft cannot close a file under a read.
	last    uint64
	readers map[uint64]io.Reader
}

func (l *lentSnapshots) add(data io.Reader) uint64 {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.readers == nil {
		l.readers = map[uint64]io.Reader{}
	}
	l.last++
	l.readers[l.last] = data
	return l.last
}

func (l *lentSnapshots) remove(loan uint64) {
	l.mu.Lock()
	defer l.mu.Unlock()
	delete(l.readers, loan)
}

func (l *lentSnapshots) read(loan uint64) ([]byte, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	data := l.readers[loan]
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

func (t *Transport) borrow(ctx context.Context, from, seat string, loan uint64) io.Reader {
	return &chunkReader{fetch: func() ([]byte, error) {
		return t.Mesh.Call(ctx, from, t.Route, appendRequest(t.envelope(seat), 0, &readSnapshot{loan}))
	}}
}

type chunkReader struct {
	fetch func() ([]byte, error)
	chunk []byte
	err   error
}

func (r *chunkReader) Read(p []byte) (int, error) {
	if len(r.chunk) == 0 && r.err == nil {
		if r.chunk, r.err = r.fetch(); len(r.chunk) == 0 && r.err == nil {
			r.err = io.EOF
		}
	}
	n := copy(p, r.chunk)
	r.chunk = r.chunk[n:]
	return n, r.err
}
