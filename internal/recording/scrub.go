package recording

import (
	"cmp"
	"context"
	"errors"
	"io/fs"
	"os"
	"time"

	"holdfast/internal/model"
	"holdfast/internal/platform/wake"
)

// Few recordings are ever played, so damage could wait unnoticed until the other copy is lost too. Each node therefore
// reads its own copies, slowly. All copies of a segment have the same bytes, so it can take a bad frame from another.

const (
	// scrubAge is how long a check of a segment holds. A node forgets its checks when it restarts.
	scrubAge = 30 * 24 * time.Hour
	// scrubBytes is how much is checked in each repairInterval, beside the segments that are known to be damaged. It is 90 GB a day.
	scrubBytes = 64 << 20
)

var errNoGoodCopy = errors.New("no node that answers has a good copy of that frame")

type unmended struct {
	segments   int
	firstCause error
}

func (s *Service) keepWhole(ctx context.Context) {
	if s.store.awaitLoaded(ctx) != nil {
		return
	}
	due := time.NewTicker(repairInterval)
	defer due.Stop()
	for {
		select {
		case <-due.C:
			s.scrub(ctx, scrubBytes)
		case <-s.store.foundDamage:
			s.scrub(ctx, 0)
		case <-ctx.Done():
			return
		}
	}
}

// scrub checks the segments that are known to be damaged, and then so many bytes of those that are due, oldest first.
func (s *Service) scrub(ctx context.Context, budget int64) {
	var left unmended
	for _, each := range s.store.all() {
		each.mu.RLock()
		size, isGrowing := each.size, time.Since(each.grewAt) < idleTime
		each.mu.RUnlock()
		wasDamaged := each.isDamaged.Swap(false)
		if !wasDamaged && (budget <= 0 || isGrowing || time.Since(each.checkedAt) < scrubAge) {
			continue
		}
		err := s.checkAndMend(ctx, each, size)
		if ctx.Err() != nil {
			return
		}
		each.checkedAt = time.Now()
		if !wasDamaged {
			budget -= size
		}
		if err == nil {
			continue
		}
		if !wasDamaged {
			s.cfg.Logger.Error("a segment of the recordings is damaged, and cannot be mended now", "error", err)
		}
		each.isDamaged.Store(true)
		left.segments++
		left.firstCause = cmp.Or(left.firstCause, err)
	}
	s.unmended.Store(&left)
	s.metrics.damagedCopies.Set(float64(left.segments))
}

func (s *Service) checkAndMend(ctx context.Context, each *segment, size int64) error {
	for offset := each.wholeTo; offset < size; {
		p, err := s.store.piece(each.name, offset, size)
		if err != nil {
			each.wholeTo = offset
			p, err = s.mend(ctx, each, offset, size, err)
		}
		if errors.Is(err, errDeleted) {
			return nil
		} else if err != nil {
			return err
		}
		offset += int64(len(p.Frames))
		if err := wake.Sleep(ctx, repairPause*time.Duration(len(p.Frames))/maxRead); err != nil {
			return err
		}
	}
	each.wholeTo = 0
	return nil
}

// mend replaces the frames from an offset on with another node's, and returns those.
func (s *Service) mend(ctx context.Context, each *segment, offset, size int64, damage error) (*model.SegmentPiece, error) {
	if s.store.segment(each.name, false) != each {
		return nil, errDeleted
	}
	q := &model.RecordingQuery{Fetch: &model.SegmentRange{Segment: each.name, Offset: offset, End: size}}
	for _, peer := range rankPeers(s.cfg.Cluster.Members(), s.cfg.Name) {
		asking, cancel := context.WithTimeout(ctx, askTimeout)
		report, err := s.ask(asking, peer.Name, q)
		cancel()
		if err != nil || len(report.Piece.GetFrames()) == 0 {
			continue
		}
		if err := each.overwrite(report.Piece.Frames, offset); err != nil {
			return nil, err
		}
		s.cfg.Logger.Warn("a damaged segment of the recordings was mended from another copy", "from", peer.Name, "damage", damage)
		s.metrics.mends.Inc()
		return report.Piece, nil
	}
	return nil, errors.Join(damage, errNoGoodCopy)
}

// overwrite makes the file again, if that is what is lost.
func (s *segment) overwrite(frames []byte, offset int64) error {
	s.writing.Lock()
	defer s.writing.Unlock()
	if s.deleted {
		return errDeleted
	}
	file, err := os.OpenFile(s.path+segmentSuffix, os.O_WRONLY|os.O_CREATE, 0o600)
	if err != nil {
		return err
	}
	_, err = file.WriteAt(frames, offset)
	return errors.Join(err, file.Sync(), file.Close())
}

// fetch serves another node's mend.
func (st *store) fetch(r *model.SegmentRange) (*model.SegmentPiece, error) {
	if st.segment(r.Segment, false) == nil || r.Offset < 0 {
		return nil, fs.ErrNotExist
	}
	return st.piece(r.Segment, r.Offset, r.End)
}

// noteDamage has a segment mended at once. If that has been tried and has failed, the next scrub tries again.
func (st *store) noteDamage(name string) {
	if s := st.segment(name, false); s != nil && !s.isDamaged.Swap(true) {
		st.foundDamage.Raise()
	}
}
