package wal

import (
	"errors"
	"os"
	"path/filepath"
	"slices"

	"github.com/hashicorp/raft"
)

// slackSegments is how much garbage the log may hold beyond the size of its live entries.
const slackSegments = 4

// janitor does the slow work on files, which commits should not wait for.
func (l *Log) janitor(quit <-chan struct{}) {
	for {
		select {
		case <-quit:
			return
		case <-l.chores:
		}
		l.prepareSpare()
		if l.reclaimOldest() {
			l.chores.Raise()
		}
	}
}

// prepareSpare fills a file to become the next segment. It may fail: that
// segment then grows as it is written, which is only slower.
func (l *Log) prepareSpare() {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.hasSpare {
		return
	}
	l.hasSpare = l.unlocked(func() error {
		file, err := os.OpenFile(filepath.Join(l.dir, spareName), os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600)
		if err != nil {
			return err
		}
		return errors.Join(preallocate(file, 0, l.segmentSize), file.Close())
	}) == nil
}

// reclaimOldest deletes the oldest segment if that is due, and reports whether it did.
func (l *Log) reclaimOldest() bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	var oldest *segment
	err := l.withPen(func() error {
		if len(l.segments) == 1 || l.segments[0].live > 0 && !l.wasteful() {
			return nil
		}
		oldest = l.segments[0]
		return l.evacuate(oldest)
	})
	if err != nil || oldest == nil {
		return false
	}
	// The sync keeps deletions in order: a gap in the numbers would look like damage.
	if err := l.unlocked(func() error { return errors.Join(os.Remove(oldest.file.Name()), SyncDir(l.dir)) }); err != nil {
		_ = l.withPen(func() error { return err }) // The next write reports it.
		return false
	}
	l.segments = slices.Delete(l.segments, 0, 1)
	_ = oldest.file.Close() // Nothing in it matters any more.
	return true
}

// wasteful reports whether garbage outweighs live entries. Copying only then
// keeps the bytes copied below the bytes written.
func (l *Log) wasteful() bool {
	var live, total int64
	for _, s := range l.segments {
		live += s.live
	}
	for _, s := range l.segments[:len(l.segments)-1] {
		total += s.end
	}
	return total > 2*live+slackSegments*l.segmentSize
}

// evacuate copies a segment's live entries to the head of the log. Otherwise
// the few entries of an idle group would keep every later segment alive.
func (l *Log) evacuate(s *segment) error {
	if s.live == 0 {
		return nil
	}
	frame := newFrame(nil)
	for _, g := range l.groups {
		for index, p := range g.places {
			if p.segment != s {
				continue
			}
			var entry raft.Log
			if err := g.read(index, &entry); err != nil {
				return err
			}
			frame = appendEntry(frame, recordMoved, g.id, &entry)
		}
	}
	return l.write(frame)
}
