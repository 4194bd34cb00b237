package wal

import (
	"context"
	"errors"
	"os"
	"path/filepath"
	"slices"
	"time"

	"holdfast/internal/platform/wake"

	"github.com/hashicorp/raft"
)

const (
	// slackSegments is how much garbage the log may hold beyond the size of its live entries.
	slackSegments = 4
	// A new spare is filled in steps of so many bytes, with rests so many times as long. Filled
	// at once, it would hold up the commits' syncs for tens of milliseconds.
	fillStep, fillRest = 128 << 10, 4
)

// runCompactor does the slow work on files, which commits should not wait for.
func (l *Log) runCompactor(ctx context.Context) {
	for {
		select {
		case <-ctx.Done():
			return
		case <-l.compactorWake:
		}
		if l.reclaimOldest() {
			l.compactorWake.Raise()
		} else {
			l.prepareSpare(ctx)
		}
	}
}

// prepareSpare fills a new file to become the next segment, if there is none. It may fail: that
// segment then grows as it is written, which is only slower.
func (l *Log) prepareSpare(ctx context.Context) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.hasSpare {
		return
	}
	err := l.unlocked(func() error {
		file, err := os.OpenFile(filepath.Join(l.dir, spareName), os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600)
		if err != nil {
			return err
		}
		for from := int64(0); from < l.segmentSize && err == nil; from += fillStep {
			began := time.Now()
			err = preallocate(file, from, min(from+fillStep, l.segmentSize))
			if err == nil {
				err = wake.Sleep(ctx, fillRest*time.Since(began))
			}
		}
		return errors.Join(err, file.Close())
	})
	l.hasSpare = err == nil
}

// reclaimOldest takes the oldest segment out of the log if that is due, and reports whether it did.
// It becomes the spare if one is wanted, so a log that has stopped growing creates and deletes no files.
func (l *Log) reclaimOldest() bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	var oldest *segment
	err := l.withWriterLock(func() error {
		reusable := !l.hasSpare && l.segments[0].live <= l.segmentSize/16
		if len(l.segments) == 1 || !reusable && !l.wasteful() {
			return nil
		}
		oldest = l.segments[0]
		return l.relocate(oldest)
	})
	if err != nil || oldest == nil {
		return false
	}
	reuse := !l.hasSpare
	if err := l.unlocked(func() error { return l.retire(oldest, reuse) }); err != nil {
		_ = l.withWriterLock(func() error { return err }) // The next write reports it.
		return false
	}
	l.segments = slices.Delete(l.segments, 0, 1)
	l.hasSpare = l.hasSpare || reuse
	_ = oldest.file.Close() // Nothing in it matters any more.
	return true
}

// retire syncs the directory, to keep removals in order: a gap in the numbers would look like damage.
func (l *Log) retire(s *segment, reuse bool) error {
	if !reuse {
		return errors.Join(os.Remove(s.file.Name()), SyncDir(l.dir))
	}
	if err := errors.Join(os.Rename(s.file.Name(), filepath.Join(l.dir, spareName)), SyncDir(l.dir)); err != nil {
		return err
	}
	return errors.Join(s.file.Truncate(l.segmentSize), s.file.Sync()) // Its last frame may have overrun.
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

// relocate copies a segment's live entries to the head of the log. Otherwise
// the few entries of an idle group would keep every later segment alive.
func (l *Log) relocate(s *segment) error {
	if s.live == 0 {
		return nil
	}
	frame := newFrame(nil)
	for _, g := range l.groups {
		for index, p := range g.index {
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
