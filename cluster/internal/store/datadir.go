package store

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"sync"
	"syscall"

	"holdfast/cluster/internal/topology"
	"holdfast/cluster/internal/wal"
)

// Dir is a locked data directory. After [Lock], read or set its manifest, and open its log.
type Dir struct {
	Manifest
	Path string
	Log  *wal.Log

	writing sync.Mutex // Guards the manifest's Format, ServerID and Topology, which change while the node runs.
	lock    *os.File
}

// Lock creates the directory if need be, and keeps other processes out of it until Close.
func Lock(path string) (*Dir, error) {
	if err := os.MkdirAll(path, 0o700); err != nil {
		return nil, err
	}
	lock, err := os.OpenFile(filepath.Join(path, "lock"), os.O_RDWR|os.O_CREATE, 0o600)
	if err != nil {
		return nil, err
	}
	err = syscall.Flock(int(lock.Fd()), syscall.LOCK_EX|syscall.LOCK_NB)
	if errors.Is(err, syscall.EWOULDBLOCK) {
		err = errors.New("another process is using it")
	}
	if err != nil {
		return nil, errors.Join(err, lock.Close())
	}
	return &Dir{Path: path, lock: lock}, nil
}

// OpenLog opens the log of a directory that has a manifest.
func (d *Dir) OpenLog() (err error) {
	if files, _ := os.ReadDir(d.logPath()); len(files) == 0 {
		return errors.New("its log is missing") // And with it the votes that this node has cast.
	}
	d.Log, err = wal.Open(d.logPath(), wal.SegmentSize)
	return err
}

// CreateLog opens the log of a directory that has no manifest, and refuses one that holds data.
func (d *Dir) CreateLog() (err error) {
	d.Log, err = wal.Open(d.logPath(), wal.SegmentSize)
	if err != nil {
		return err
	}
	_, err = os.Stat(filepath.Join(d.Path, "groups"))
	if _, last := d.GroupLog(topology.Directory).Span(); last > 0 || err == nil {
		return fmt.Errorf("it has a log, but no %s", ManifestName)
	}
	return wal.SyncDir(filepath.Dir(filepath.Clean(d.Path)))
}

func (d *Dir) logPath() string { return filepath.Join(d.Path, "log") }

// GroupLog returns a group's part of the log.
func (d *Dir) GroupLog(id topology.GroupID) *wal.Group { return d.Log.Group(uint64(id)) }

// GroupPath returns the folder for a group's snapshots.
func (d *Dir) GroupPath(id topology.GroupID) string {
	return filepath.Join(d.Path, "groups", strconv.Itoa(int(id)))
}

// Close closes the log, if it is open, and releases the lock.
func (d *Dir) Close() (err error) {
	if d.Log != nil {
		err = d.Log.Close()
	}
	return errors.Join(err, d.lock.Close())
}
