package recording

import (
	"context"
	"slices"
	"time"

	"holdfast/internal/platform/wake"
)

const retentionInterval = 2 * time.Second

func (s *Service) visibility() visibility {
	v := visibility{oldest: time.Now().Add(-s.cfg.Retention.Age).UnixMilli()}
	for _, h := range s.cfg.Cluster.Holds() {
		v.holds = append(v.holds, filterOf(h.Filter))
	}
	return v
}

func (s *segment) isHeld(v *visibility) bool {
	s.mu.RLock()
	defer s.mu.RUnlock()
	if !slices.ContainsFunc(v.holds, func(f filter) bool { return s.rows.mayMatch(&f) }) {
		return false
	}
	for i := range s.rows.all {
		if v.isHeld(&s.rows.all[i]) {
			return true
		}
	}
	return false
}

// unheldSegment is one that retention may delete.
type unheldSegment struct {
	*segment
	size int64
	// isOld holds for one with no voice in it too.
	isOld, isGrowing bool
}

// unheld returns those segments, the oldest first, and their size. What is held does not count, or it would push out what is new.
func (s *Service) unheld() (segments []unheldSegment, size int64) {
	v := s.visibility()
	for _, each := range s.store.all() {
		if each.isHeld(&v) {
			continue
		}
		each.mu.RLock()
		isOld := each.rows.end < v.oldest && each.began().UnixMilli() < v.oldest
		segments = append(segments, unheldSegment{each, each.size, isOld, time.Since(each.grewAt) < idleTime})
		size += each.size
		each.mu.RUnlock()
	}
	return segments, size
}

// expired returns the segments that are past a limit.
func (s *Service) expired() (expired []unheldSegment) {
	segments, size := s.unheld()
	for _, each := range segments {
		if size > s.cfg.Retention.Size || each.isOld && !each.isGrowing {
			expired, size = append(expired, each), size-each.size
		}
	}
	return expired
}

// acceptsFrom keeps repair from bringing back what the limit of size has just deleted.
func (s *Service) acceptsFrom() string {
	segments, size := s.unheld()
	if size < s.cfg.Retention.Size/4*3 || len(segments) == 0 {
		return ""
	}
	return segments[0].name
}

func (s *Service) keepRetention(ctx context.Context) {
	if s.store.awaitLoaded(ctx) != nil {
		return
	}
	for wake.Sleep(ctx, retentionInterval) == nil {
		s.expire(ctx)
	}
}

// expire deletes nothing while it cannot be sure that it knows every hold.
func (s *Service) expire(ctx context.Context) {
	ctx, cancel := context.WithTimeout(ctx, askTimeout)
	defer cancel()
	if len(s.expired()) == 0 || s.cfg.Cluster.SyncHolds(ctx) != nil {
		return
	}
	for _, each := range s.expired() {
		if err := s.store.delete(each.segment); err != nil {
			s.cfg.Logger.Error("cannot delete a segment of the recordings", "error", err)
			return
		}
		limit := "--recording-max-mb"
		if each.isOld {
			limit = "--recording-retention"
		}
		s.cfg.Logger.Info("deleted a segment of the recordings", "segment", each.name, "began", each.began(), "bytes", each.size, "limit", limit)
	}
}
