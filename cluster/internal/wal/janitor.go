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

// janitor does the slow work on files, which commits should not wait for.
func (l *Log) janitor(ctx context.Context) {
	for {
		select {
		case <-ctx.Done():
			return
		case <-l.chores:
		}
		if l.reclaimOldest() {
			l.chores.Raise()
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
	l.hasSpare = l.unlocked(func() error {
		file, err := os.OpenFile(filepath.Join(l.dir, spareName), os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600)
		if err != nil {
			return err
		}
		for from := int64(0); from < l.segmentSize && err == nil; from += fillStep {
			began := time.Now()
			if err = preallocate(file, from, min(from+fillStep, l.segmentSize)); err == nil {
				err = wake.Sleep(ctx, fillRest*time.Since(began))
			}
		}
		return errors.Join(err, file.Close())
	}) == nil
}

// reclaimOldest takes the oldest segment out of the log if that is due, and reports whether it did.
// It becomes the spare if one is wanted, so a log that has stopped growing creates and deletes no files.
func (l *Log) reclaimOldest() bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	var oldest *segment
	err := l.withPen(func() error {
		if reusable := !l.hasSpare && l.segments[0].live <= l.segmentSize/16; len(l.segments) == 1 || !reusable && !l.wasteful() {
			return nil
		}
		oldest = l.segments[0]
		return l.evacuate(oldest)
	})
	if err != nil || oldest == nil {
		return false
	}
	reuse := !l.hasSpare
	if err := l.unlocked(func() error { return l.retire(oldest, reuse) }); err != nil {
		_ = l.withPen(func() error { return err }) // The next write reports it.
		return false
	}
	l.segments, l.hasSpare = slices.Delete(l.segments, 0, 1), l.hasSpare || reuse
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
