package wal

import (
	"context"
	"errors"
	"os"
	"path/filepath"
	"slices"
	"time"

	"holdfast/internal/platform/wake"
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
		if l.reclaimOldest(ctx) {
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
func (l *Log) reclaimOldest(ctx context.Context) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	var oldest *segment
	// Under the writer lock, the segment after the oldest has its checkpoint.
	err := l.withWriterLock(func() error {
		if l.isReclaimDue() {
			oldest = l.segments[0]
		}
		return nil
	})
	if err != nil || oldest == nil || l.relocate(ctx, oldest) != nil {
		return false
	}
	reuse, began := !l.hasSpare, time.Now()
	if err := l.unlocked(func() error { return l.retire(oldest, reuse) }); err != nil {
		_ = l.fail(err) // The next write reports it.
		return false
	}
	l.segments = slices.Delete(l.segments, 0, 1)
	l.hasSpare = l.hasSpare || reuse
	_ = l.unlocked(oldest.file.Close) // Nothing in it matters any more. Only now does the file system free its blocks.
	_ = l.rest(ctx, began)            // A large snapshot frees hundreds of segments at once.
	return true
}

// isReclaimDue lets a segment that is mostly live wait for its allowance, since to copy it frees little. After a large
// import there are hundreds of those in a row, and the log stays wasteful until the last of them has been copied.
func (l *Log) isReclaimDue() bool {
	oldest := l.segments[0]
	switch {
	case len(l.segments) == 1:
		return false
	case !l.hasSpare && oldest.live <= l.segmentSize/16:
		return true
	case oldest.live > oldest.end/2 && l.copyAllowance <= 0:
		return false
	}
	return l.wasteful()
}

// rest leaves the disk to the commits for as long as a step of the compactor has had it. The caller holds mu.
func (l *Log) rest(ctx context.Context, stepBegan time.Time) error {
	return l.unlocked(func() error { return wake.Sleep(ctx, time.Since(stepBegan)) })
}

// fail makes an error of the compactor the log's, and returns that. The caller holds mu.
func (l *Log) fail(err error) error { return l.withWriterLock(func() error { return err }) }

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
