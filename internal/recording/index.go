package recording

import (
	"cmp"
	"hash/maphash"
	"math"
	"slices"

	"holdfast/internal/directory/agency"
	"holdfast/internal/model"
)

// The index in memory has a row of 56 bytes for each part. It has no pointers, so the collector never looks at it.

// ID names a recording. IDs sort by the time at which the floor was granted.
type ID struct {
	since int64
	key   uint32
}

func idOf(id *model.RecordingID) ID { return ID{id.GetSince(), id.GetKey()} }

func (id ID) stored() *model.RecordingID { return &model.RecordingID{Since: id.since, Key: id.key} }

func (id ID) compare(other ID) int {
	return cmp.Or(cmp.Compare(id.since, other.since), cmp.Compare(id.key, other.key))
}

// row has 64-bit hashes for names, so that no search or hold ever meets a collision.
type row struct {
	since, start  int64
	talker, other uint64 // The other is the group, or the peer in a private call.
	end           int64
	key           uint32
	offset        uint32 // In the index file.
	parties       partiesNumber
	emergency     bool
}

func (r *row) id() ID { return ID{r.since, r.key} }

var nameSeed = maphash.MakeSeed()

// hashOf gives 0 for "". A user and a group never have the same ID.
func hashOf(name string) uint64 {
	if name == "" {
		return 0
	}
	return maphash.String(nameSeed, name) | 1
}

// rows is those of one segment, with the bounds that let a search pass it by.
type rows struct {
	all                []row
	start, end         int64
	minSince, maxSince int64
	hasEmergency       bool
	// names has a bit for each talker, group and peer. A small segment leaves most of them clear.
	names [16]uint64
}

func (rs *rows) addName(hash uint64) { rs.names[hash>>60] |= 1 << (hash >> 54 & 63) }

func (rs *rows) mayHaveName(hash uint64) bool {
	return hash == 0 || rs.names[hash>>60]&(1<<(hash>>54&63)) != 0
}

func (rs *rows) mayMatch(f *filter) bool {
	needsEmergency := f.emergency != nil && *f.emergency
	return f.overlaps(rs.start, rs.end) && rs.mayHaveName(f.group) && rs.mayHaveName(f.user) && (rs.hasEmergency || !needsEmergency)
}

func rowsOf(parts []*model.RecordingPart, offsets []uint32) rows {
	rs := rows{all: make([]row, 0, len(parts))}
	for i, p := range parts {
		rs.put(i, p)
		rs.all[i].offset = offsets[i]
	}
	return rs
}

// put replaces a row, or adds the next.
func (rs *rows) put(i int, p *model.RecordingPart) {
	if len(rs.all) == 0 {
		rs.start, rs.minSince = math.MaxInt64, math.MaxInt64
	}
	if b := p.GetBurst(); i == len(rs.all) {
		id, other := b.GetId(), cmp.Or(b.GetGroup(), b.GetPeer())
		rs.all = append(rs.all, row{
			since: id.GetSince(), key: id.GetKey(), talker: hashOf(b.GetTalker()), other: hashOf(other), parties: numberOf(b.GetParties()),
		})
	}
	r := &rs.all[i]
	r.start, r.end, r.emergency = p.Start, p.End, p.Emergency
	rs.start, rs.end = min(rs.start, r.start), max(rs.end, r.end)
	rs.minSince, rs.maxSince = min(rs.minSince, r.since), max(rs.maxSince, r.since)
	rs.hasEmergency = rs.hasEmergency || r.emergency
	rs.addName(r.talker)
	rs.addName(r.other)
}

// filter is a model.RecordingFilter as rows are compared with it.
type filter struct {
	group, user uint64
	from, to    int64
	emergency   *bool
	scope       agency.Scope
}

func filterOf(f *model.RecordingFilter) filter {
	if f == nil {
		f = &model.RecordingFilter{}
	}
	return filter{hashOf(f.Group), hashOf(f.User), f.From, cmp.Or(f.To, math.MaxInt64), f.Emergency, f.Agencies}
}

func (f *filter) overlaps(start, end int64) bool { return end >= f.from && start < f.to }

func (f *filter) matches(r *row) bool {
	return (f.group == 0 || r.other == f.group) && (f.user == 0 || r.talker == f.user || r.other == f.user) &&
		f.overlaps(r.start, r.end) && (f.emergency == nil || *f.emergency == r.emergency) &&
		(f.scope == nil || f.scope.Covers(r.parties.names()...))
}

// visibility hides what has passed its age, but shares a segment with something that has not or is held.
type visibility struct {
	oldest int64
	holds  []filter
}

func (v *visibility) shows(r *row) bool { return r.end >= v.oldest || v.isHeld(r) }

func (v *visibility) isHeld(r *row) bool {
	for i := range v.holds {
		if v.holds[i].matches(r) {
			return true
		}
	}
	return false
}

// search returns the highest IDs that match, the highest first.
func (st *store) search(q *model.RecordingSearch, v visibility) (found []*model.RecordingID) {
	f, limit, before := filterOf(q.Filter), int(min(q.Limit, MaxPage+1)), ID{since: math.MaxInt64}
	if q.Before != nil {
		before = idOf(q.Before)
	}
	var ids []ID
	lowest := int64(math.MinInt64) // Nothing from before this can be among the highest any more.
	for _, s := range slices.Backward(st.all()) {
		s.mu.RLock()
		if rs := &s.rows; rs.maxSince >= lowest && rs.minSince <= before.since && rs.mayMatch(&f) {
			for i := range rs.all {
				if r := &rs.all[i]; f.matches(r) && r.since >= lowest && r.id().compare(before) < 0 && v.shows(r) {
					ids = append(ids, r.id())
				}
			}
		}
		s.mu.RUnlock()
		if len(ids) > 2*limit {
			ids = highest(ids, limit)
			if len(ids) == limit && limit > 0 {
				lowest = ids[limit-1].since
			}
		}
	}
	for _, id := range highest(ids, limit) {
		found = append(found, id.stored())
	}
	return found
}

func highest(ids []ID, limit int) []ID {
	slices.SortFunc(ids, func(a, b ID) int { return b.compare(a) })
	ids = slices.Compact(ids)
	return ids[:min(len(ids), limit)]
}

// partsOf leaves out the parts' offsets.
func (st *store) partsOf(ids []*model.RecordingID, v visibility) (parts []*model.RecordingPart, _ error) {
	wanted := make([]ID, len(ids))
	for i, id := range ids {
		wanted[i] = idOf(id)
	}
	slices.SortFunc(wanted, ID.compare)
	for _, s := range st.all() {
		s.mu.RLock()
		first, _ := slices.BinarySearchFunc(wanted, ID{since: s.rows.minSince}, ID.compare)
		end, _ := slices.BinarySearchFunc(wanted, ID{since: s.rows.maxSince + 1}, ID.compare)
		s.mu.RUnlock()
		if first >= end {
			continue
		}
		within := wanted[first:end]
		found, err := s.find(func(r *row) bool {
			if r.since < within[0].since || r.since > within[len(within)-1].since {
				return false
			}
			_, isWanted := slices.BinarySearchFunc(within, r.id(), ID.compare)
			return isWanted && v.shows(r)
		})
		if err != nil {
			st.logger.Error("cannot read the index of a segment", "error", err)
			return nil, err
		}
		for _, p := range found {
			p.Segment, p.Offsets = s.name, nil
		}
		parts = append(parts, found...)
	}
	return parts, nil
}
