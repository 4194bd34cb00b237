// Package wal is the durable log that all of a node's Raft groups share.
//
// The disk sync is most of what a commit costs. With a store for each group, as
// raft-wal has it, groups that commit at the same moment would each pay for
// one, and each would hold its own preallocated files. Here all that is waiting
// goes out in one write and one sync.
package wal

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"holdfast/internal/platform/wake"
)

// SegmentSize is the usual size of a segment file.
const SegmentSize = 4 << 20

// maxIdleBuffer bounds the write buffer that is kept between writes.
const maxIdleBuffer = 256 << 10

var errClosed = errors.New("the log is closed")

// Log is a directory of numbered segments. It is safe for concurrent use.
type Log struct {
	dir           string
	segmentSize   int64
	compactorWake wake.Signal
	appended      wake.Signal
	direct        directWriter
	stop          func()                    // Ends the compactor and the syncer, and waits for them.
	busySince     atomic.Pointer[time.Time] // When the writer lock was taken, or nil.
	failure       atomic.Pointer[error]     // The err of a failed write.
	slowestSync   atomic.Int64              // Since TakeSlowestSync.

	mu             sync.Mutex
	writerReleased sync.Cond // Signalled when the writer lock is released.
	groups         map[uint64]*Group
	segments       []*segment // Oldest first. The last is written to.
	hasSpare       bool
	pending        []byte // A frame's header, then the records of the next write.
	recycled       []byte
	lastSync       time.Duration
	copyAllowance  int64 // The bytes that the groups have written, up to a segment's worth, less those copied since.
	mover          mover
	// One goroutine at a time holds the writer lock. It alone writes to segments and changes the
	// index. This is a flag and not a mutex, because its holder lets go of mu while it waits for the disk.
	writerLocked     bool
	started, durable uint64 // Counts of writes.
	err              error  // Permanent: after a failed sync, nobody knows what the disk holds.
}

// Open reads the log in dir, or creates it. It discards a torn last write, and
// refuses a log with any other damage.
func Open(dir string, segmentSize int64) (*Log, error) {
	l := &Log{
		dir:           dir,
		segmentSize:   segmentSize,
		compactorWake: wake.NewSignal(),
		appended:      wake.NewSignal(),
		direct:        directWriter{segmentSize: segmentSize},
		groups:        map[uint64]*Group{},
		pending:       newFrame(nil),
	}
	l.writerReleased.L = &l.mu
	if err := l.recover(); err != nil {
		return nil, errors.Join(err, l.closeSegments())
	}
	ctx, cancel := context.WithCancel(context.Background())
	var workers sync.WaitGroup
	workers.Go(func() { l.runCompactor(ctx) })
	workers.Go(func() { l.runSyncer(ctx) })
	l.stop = func() {
		cancel()
		workers.Wait()
	}
	l.compactorWake.Raise()
	return l, nil
}

// Close waits for the write in progress, and closes the files.
func (l *Log) Close() error {
	l.stop()
	l.mu.Lock()
	defer l.mu.Unlock()
	for l.writerLocked {
		l.writerReleased.Wait()
	}
	l.err = errClosed
	return l.closeSegments()
}

func (l *Log) closeSegments() (err error) {
	l.direct.close()
	for _, s := range l.segments {
		err = errors.Join(err, s.file.Close())
	}
	l.segments = nil
	return err
}

// Group returns the part of the log that belongs to one Raft group.
func (l *Log) Group(id uint64) *Group {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.group(id)
}

func (l *Log) group(id uint64) *Group {
	g := l.groups[id]
	if g == nil {
		g = &Group{log: l, id: id, index: map[uint64]indexEntry{}, values: map[string][]byte{}}
		l.groups[id] = g
	}
	return g
}

// commit returns when the pending records are durable and in the index. The caller holds mu.
func (l *Log) commit() error { return l.awaitWrite(l.started + 1) }

// awaitWrite returns when the write with that number is durable. Whoever
// finds the writer lock free writes for all who wait. The caller holds mu.
func (l *Log) awaitWrite(ours uint64) error {
	for l.writerLocked && l.durable < ours {
		l.writerReleased.Wait()
	}
	if l.durable >= ours {
		return nil
	}
	frame := l.pending
	l.pending, l.recycled = newFrame(l.recycled), nil
	l.started++
	return l.withWriterLock(func() error {
		if err := l.write(frame); err != nil {
			return err
		}
		l.durable = ours
		l.copyAllowance = min(l.copyAllowance+int64(len(frame)), l.segmentSize)
		if cap(frame) <= maxIdleBuffer {
			l.recycled = frame
		}
		return nil
	})
}

// withWriterLock runs work. If that fails, the log fails for good. The caller holds mu.
func (l *Log) withWriterLock(work func() error) error {
	for l.writerLocked {
		l.writerReleased.Wait()
	}
	if l.err != nil {
		return l.err
	}
	l.writerLocked = true
	l.busySince.Store(new(time.Now()))
	defer l.busySince.Store(nil)
	if err := work(); err != nil {
		l.err = fmt.Errorf("the log in %s cannot be written: %w", l.dir, err)
		l.failure.Store(new(l.err))
	}
	l.writerLocked = false
	l.writerReleased.Broadcast()
	return l.err
}

// Health returns for how long the write in progress has lasted, and why the log
// can no longer be written, if so. It waits for nothing.
func (l *Log) Health() (writing time.Duration, failure error) {
	if since := l.busySince.Load(); since != nil {
		writing = time.Since(*since)
	}
	if err := l.failure.Load(); err != nil {
		failure = *err
	}
	return writing, failure
}

// TakeSlowestSync returns the longest that a write has taken since the last call. It waits for nothing.
func (l *Log) TakeSlowestSync() time.Duration { return time.Duration(l.slowestSync.Swap(0)) }

// Probe returns how long a write takes. It adds a record that changes nothing, so on a busy log it shares another's write.
func (l *Log) Probe() (time.Duration, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.pending = appendRange(l.pending, recordDelete, 0, 1, 0) // The range is empty.
	err := l.commit()
	return l.lastSync, err
}

// unlocked lets go of mu while work waits for the disk.
func (l *Log) unlocked(work func() error) error {
	l.mu.Unlock()
	defer l.mu.Lock()
	return work()
}

func (l *Log) head() *segment { return l.segments[len(l.segments)-1] }

// write makes a frame durable, in a new segment if the last one is full.
func (l *Log) write(frame []byte) error {
	if l.head().end >= l.segmentSize {
		if err := l.rotate(); err != nil {
			return err
		}
	}
	return l.writeToHead(frame)
}

// writeToHead indexes a frame by reading it as recovery would, so the two cannot disagree.
func (l *Log) writeToHead(frame []byte) error {
	head, began := l.head(), time.Now()
	if err := l.unlocked(func() error { return head.writeFrame(frame, &l.direct) }); err != nil {
		return err
	}
	l.lastSync = time.Since(began)
	l.slowestSync.Store(max(l.slowestSync.Load(), int64(l.lastSync)))
	return l.replay(head, frame[headerSize:])
}

func (l *Log) rotate() error {
	var next *segment
	number, fromSpare := l.head().number+1, l.hasSpare
	err := l.unlocked(func() (err error) {
		next, err = createSegment(l.dir, number, fromSpare)
		return err
	})
	if err != nil {
		return err
	}
	if fromSpare {
		l.hasSpare = false
	}
	l.segments = append(l.segments, next)
	l.compactorWake.Raise()
	return l.checkpoint()
}

// checkpoint restates all but the entries, so that earlier segments are needed
// only for the entries in them.
func (l *Log) checkpoint() error {
	if len(l.groups) == 0 {
		return nil
	}
	frame := newFrame(nil)
	for _, g := range l.groups {
		frame = appendRange(frame, recordSpan, g.id, g.first, g.last)
		for key, value := range g.values {
			frame = appendValue(frame, g.id, key, value)
		}
	}
	return l.writeToHead(frame)
}
