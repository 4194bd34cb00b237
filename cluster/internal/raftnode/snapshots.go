package raftnode

import (
	"io"
	"os"
	"path/filepath"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/hashicorp/raft"
)

// The library syncs a snapshot once, at its end, and then deletes the last one whole. With a large directory, either can hold
// up the log's syncs for hundreds of milliseconds, on all nodes at the same entry. So both are done in steps of so many bytes.
const (
	syncStep = 1 << 20
	freeStep = 4 << 20
)

// snapshotStore is the library's store of files, made to share the disk with the log.
type snapshotStore struct {
	raft.SnapshotStore
	path    string // Storage.Path.
	readers atomic.Int32
}

// openState opens the file in which the library keeps a snapshot's content.
func (s *snapshotStore) openState(folder string) (*os.File, error) {
	return os.OpenFile(filepath.Join(s.path, "snapshots", folder, "state.bin"), os.O_WRONLY, 0)
}

func (s *snapshotStore) Create(
	version raft.SnapshotVersion, index, term uint64, config raft.Configuration, configIndex uint64, via raft.Transport,
) (raft.SnapshotSink, error) {
	replaced := s.largeID() // Once the new one is begun, a listing would warn of it as left over.
	sink, err := s.SnapshotStore.Create(version, index, term, config, configIndex, via)
	if err != nil {
		return nil, err
	}
	return &snapshotSink{SnapshotSink: sink, store: s, replaced: replaced}, nil
}

func (s *snapshotStore) Open(id string) (*raft.SnapshotMeta, io.ReadCloser, error) {
	s.readers.Add(1) // Before the file is opened, or it might be cut short in between.
	meta, source, err := s.SnapshotStore.Open(id)
	if err != nil {
		s.readers.Add(-1)
		return nil, nil, err
	}
	return meta, &snapshotSource{ReadCloser: source, store: s}, nil
}

// largeID returns the present snapshot's, or "" unless it is worth freeing in steps.
func (s *snapshotStore) largeID() string {
	list, err := s.List()
	if err != nil || len(list) == 0 || list[0].Size <= freeStep {
		return ""
	}
	return list[0].ID
}

// free gives back the blocks of a file that has been deleted. It leaves one that still has a name, or that a follower may be fetching.
func (s *snapshotStore) free(file *os.File) {
	info, err := file.Stat()
	if err != nil || info.Sys().(*syscall.Stat_t).Nlink > 0 || s.readers.Load() > 0 {
		return
	}
	for size := info.Size() - freeStep; size > 0; size -= freeStep {
		began := time.Now()
		if err := file.Truncate(size); err != nil {
			return // To close it frees the rest.
		}
		time.Sleep(time.Since(began))
	}
}

type snapshotSource struct {
	io.ReadCloser
	store  *snapshotStore
	closed bool
}

func (s *snapshotSource) Close() error {
	if !s.closed {
		s.closed = true
		s.store.readers.Add(-1)
	}
	return s.ReadCloser.Close()
}

type snapshotSink struct {
	raft.SnapshotSink
	store    *snapshotStore
	replaced string // As largeID returns it.
	unsynced int
}

func (s *snapshotSink) Write(data []byte) (int, error) {
	n, err := s.SnapshotSink.Write(data)
	s.unsynced += n
	if err != nil || s.unsynced < syncStep {
		return n, err
	}
	return n, s.sync()
}

func (s *snapshotSink) sync() error {
	file, err := s.store.openState(s.ID() + ".tmp")
	if err != nil {
		return err
	}
	defer file.Close()
	s.unsynced = 0
	return file.Sync()
}

// Close keeps the last snapshot open while the library deletes it, so that its blocks are not freed yet.
func (s *snapshotSink) Close() error {
	if s.replaced != "" {
		last, err := s.store.openState(s.replaced)
		if err == nil { // Else it has gone already, or is only freed all at once.
			defer last.Close()
			defer s.store.free(last)
		}
	}
	return s.SnapshotSink.Close()
}
