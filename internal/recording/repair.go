package recording

import (
	"context"
	"slices"
	"strconv"
	"time"

	"holdfast/internal/model"
	"holdfast/internal/platform/wake"
)

// Each node compares its segments with the others', and needs no leader to do so. Of the nodes with the longest copy,
// the first by name makes the second copy, and the first two never delete theirs.

const (
	// reviewInterval is how soon a change of the members, or unfinished work, leads to a repair. Otherwise one comes every repairInterval.
	reviewInterval = 2 * time.Second
	repairInterval = time.Minute
	// recentTime is the age up to which a segment is copied again as soon as a node is down. The older ones
	// are many, and wait for RebuildAfter, in case that node is only restarting.
	recentTime = time.Hour
	// repairPause follows each piece, at the least. So a repair takes at most 20 MB a second, and half of a slower link.
	repairPause = 50 * time.Millisecond
)

func (s *segment) began() time.Time {
	milliseconds, _ := strconv.ParseInt(s.name[:12], 16, 64) // The name has been checked.
	return time.UnixMilli(milliseconds)
}

func (s *Service) keepCopies(ctx context.Context) {
	if s.store.awaitLoaded(ctx) != nil {
		return
	}
	var members []Member
	var changedAt, dueAt time.Time
	for wake.Sleep(ctx, reviewInterval) == nil {
		if now := s.cfg.Cluster.Members(); !slices.Equal(now, members) {
			members, changedAt, dueAt = now, time.Now(), time.Time{}
		}
		if time.Now().Before(dueAt) || len(members) < 2 || len(s.store.all()) == 0 {
			continue
		}
		dueAt = time.Now().Add(repairInterval)
		// On a busy node some segment always grows, and a large inventory is too costly to fetch at every review.
		if unfinished := s.repair(ctx, time.Since(changedAt) >= s.cfg.RebuildAfter); unfinished {
			dueAt = time.Now().Add(min(repairInterval, time.Duration(len(s.store.all()))*10*time.Millisecond))
		}
	}
}

// census is who has how much of each segment.
type census struct {
	copies      map[string]map[string]*model.SegmentCopy // By segment, and then by node.
	acceptsFrom map[string]string                        // By node, for those that have answered.
}

// repair reports whether something is left to do. With givesUp, the copies on nodes that do not answer count as lost.
func (s *Service) repair(ctx context.Context, givesUp bool) (unfinished bool) {
	answers, missing := s.askAll(ctx, &model.RecordingQuery{Inventory: true})
	c := census{map[string]map[string]*model.SegmentCopy{}, map[string]string{}}
	for node, report := range answers {
		c.acceptsFrom[node] = report.AcceptsFrom
		for _, each := range report.Segments {
			if c.copies[each.Name] == nil {
				c.copies[each.Name] = map[string]*model.SegmentCopy{}
			}
			c.copies[each.Name][node] = each
		}
	}
	v, single := s.visibility(), 0
	for _, each := range slices.Backward(s.store.all()) {
		whole, size, isGrowing := c.wholeCopies(each.name)
		switch {
		case isGrowing || c.copies[each.name][s.cfg.Name] == nil:
			unfinished = true
		case len(whole) >= 2 && !slices.Contains(whole[:2], s.cfg.Name):
			s.dropSpareCopy(each, c)
		case len(whole) != 1 || whole[0] != s.cfg.Name || size == 0:
		case len(missing) > 0 && !givesUp && time.Since(each.began()) > recentTime:
			single++
		case !s.makeSecondCopy(ctx, each, c, each.isHeld(&v)):
			single++
		}
	}
	s.metrics.singleCopies.Set(float64(single))
	return unfinished || single > 0
}

// wholeCopies returns the nodes with the longest copy, sorted.
func (c census) wholeCopies(name string) (nodes []string, size int64, isGrowing bool) {
	for _, each := range c.copies[name] {
		size, isGrowing = max(size, each.Size), isGrowing || each.Growing
	}
	for node, each := range c.copies[name] {
		if each.Size == size {
			nodes = append(nodes, node)
		}
	}
	slices.Sort(nodes)
	return nodes, size, isGrowing
}

// dropSpareCopy spares a segment that its writer may still add to, since it would then miss this copy.
func (s *Service) dropSpareCopy(each *segment, c census) {
	each.mu.RLock()
	hasGrown := each.size != c.copies[each.name][s.cfg.Name].Size
	each.mu.RUnlock()
	if hasGrown || time.Since(each.began()) < min(maxSegmentAge, s.cfg.Retention.Age/2)+idleTime {
		return
	}
	if err := s.store.delete(each); err != nil {
		s.cfg.Logger.Error("cannot delete a segment of the recordings", "error", err)
	}
}

// makeSecondCopy reports false if one is still wanted. None is of a segment that all other nodes have had to delete for its age or room.
func (s *Service) makeSecondCopy(ctx context.Context, each *segment, c census, isHeld bool) bool {
	copies := c.copies[each.name]
	each.mu.RLock()
	isOld := time.Since(time.UnixMilli(each.rows.end)) > s.cfg.Retention.Age
	each.mu.RUnlock()
	if isOld && !isHeld {
		return true
	}
	peers := rankPeers(s.cfg.Cluster.Members(), s.cfg.Name)
	slices.SortStableFunc(peers, func(a, b Member) int { return int(copies[b.Name].GetSize() - copies[a.Name].GetSize()) })
	withoutRoom := 0
	for _, peer := range peers {
		switch from, answered := c.acceptsFrom[peer.Name]; {
		case !answered:
		case each.name < from && !isHeld:
			withoutRoom++
		case s.send(ctx, peer.Name, each.name, copies[peer.Name].GetSize(), copies[s.cfg.Name].Size) == nil:
			return true
		}
	}
	return withoutRoom > 0 && withoutRoom == len(peers)
}

func (s *Service) send(ctx context.Context, peer, name string, offset, end int64) error {
	for offset < end {
		began := time.Now()
		p, err := s.store.piece(name, offset, end)
		if err != nil {
			s.cfg.Logger.Error("cannot read a segment of the recordings", "error", err)
			return err
		}
		asking, cancel := context.WithTimeout(ctx, 10*askTimeout)
		_, err = s.cfg.Cluster.Ask(asking, peer, &model.RecordingQuery{Append: p})
		cancel()
		if err != nil {
			return err
		}
		offset += int64(len(p.Frames))
		s.metrics.copiedBytes.Add(float64(len(p.Frames)))
		if err := wake.Sleep(ctx, max(time.Since(began), repairPause*time.Duration(len(p.Frames))/maxRead)); err != nil {
			return err
		}
	}
	return nil
}
