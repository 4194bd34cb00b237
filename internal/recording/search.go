package recording

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"time"

	"holdfast/internal/codec/payload"
	"holdfast/internal/model"
	"holdfast/internal/operator/audit"
)

// MaxPage is the most recordings that one search returns.
const MaxPage = 10_000

// liveTime is how long after its last block a track that has not been closed counts as still going.
const liveTime = 3 * heartbeatInterval

const frameMillis = int64(payload.FrameTime / payload.Millisecond)

// IDOf returns the ID of a burst's recording.
func IDOf(b *model.Burst) ID { return idOf(b.Id) }

// String gives 20 hex digits.
func (id ID) String() string { return fmt.Sprintf("%012x%08x", id.since, id.key) }

// ParseID reads what String wrote.
func ParseID(text string) (ID, error) {
	if len(text) == 20 {
		since, sinceErr := strconv.ParseUint(text[:12], 16, 48)
		key, keyErr := strconv.ParseUint(text[12:], 16, 32)
		if sinceErr == nil && keyErr == nil {
			return ID{int64(since), uint32(key)}, nil
		}
	}
	return ID{}, errors.New("the ID of a recording is 20 hex digits")
}

// Recording is one talk burst, joined from its parts on all nodes.
type Recording struct {
	ID ID
	*model.Burst
	Start, End time.Time
	Emergency  bool
	// Live says that it is still being recorded.
	Live bool
	// Lost counts the packets that the talker sent, and that are not in the recording, outside the gaps.
	Packets, Lost int
	Gaps          []Gap
	// Copies is the least number of nodes that have any of its parts whole.
	Copies int

	parts []part
	// onUnreadable is set by Salvaging.
	onUnreadable func(Gap)
}

// Gap is a time in which voice may have been lost with a node or a disk. To is zero if the recording breaks off.
type Gap struct {
	From time.Time `json:"from"`
	To   time.Time `json:"to,omitzero"`
}

// part is the longest copy of one, and the nodes that have that.
type part struct {
	*model.RecordingPart
	nodes []string
}

// Page is the latest recordings that match a search, in the order of their IDs.
type Page struct {
	Recordings []*Recording
	// Before, if it is not nil, is where the search for earlier ones begins.
	Before *ID
	// Missing is the nodes that did not answer.
	Missing []string
}

// Search asks every node. before may be nil.
func (s *Service) Search(ctx context.Context, f *model.RecordingFilter, before *ID, limit int) Page {
	q := &model.RecordingSearch{Filter: f, Limit: uint32(limit + 1)}
	if before != nil {
		q.Before = before.stored()
	}
	answers, missing := s.askAll(ctx, &model.RecordingQuery{Search: q})
	var ids []ID
	for _, report := range answers {
		for _, id := range report.Ids {
			ids = append(ids, idOf(id))
		}
	}
	ids = highest(ids, limit+1)
	page := s.Get(ctx, ids[:min(len(ids), limit)]...)
	if len(ids) > limit {
		page.Before = &ids[limit-1]
	}
	if f.Emergency != nil && !*f.Emergency { // One part may match although the emergency began in a later one.
		page.Recordings = slices.DeleteFunc(page.Recordings, func(r *Recording) bool { return r.Emergency })
	}
	page.Missing = slices.Compact(slices.Sorted(slices.Values(append(missing, page.Missing...))))
	return page
}

// Get leaves out the IDs that no node has.
func (s *Service) Get(ctx context.Context, ids ...ID) (page Page) {
	if len(ids) == 0 {
		return page
	}
	q := &model.RecordingQuery{}
	for _, id := range ids {
		q.PartsOf = append(q.PartsOf, id.stored())
	}
	answers, missing := s.askAll(ctx, q)
	parts := map[ID][]part{}
	for _, node := range slices.Sorted(maps.Keys(answers)) {
		for _, p := range answers[node].Parts {
			id := idOf(p.Burst.GetId())
			parts[id] = addCopy(parts[id], p, node)
		}
	}
	for _, id := range slices.SortedFunc(maps.Keys(parts), ID.compare) {
		page.Recordings = append(page.Recordings, join(id, parts[id], time.Now()))
	}
	page.Missing = missing
	return page
}

func addCopy(parts []part, p *model.RecordingPart, node string) []part {
	switch i := slices.IndexFunc(parts, func(had part) bool { return had.Segment == p.Segment && had.Track == p.Track }); {
	case i < 0:
		return append(parts, part{p, []string{node}})
	case p.LastBlock > parts[i].LastBlock:
		parts[i] = part{p, []string{node}}
	case p.LastBlock == parts[i].LastBlock:
		parts[i].nodes = append(parts[i].nodes, node)
	}
	return parts
}

// join finds the gaps by the numbers of the blocks, and by the changes of track, so none depends on having been written down.
func join(id ID, parts []part, now time.Time) *Recording {
	slices.SortFunc(parts, func(a, b part) int {
		return cmp.Or(cmp.Compare(a.Start, b.Start), cmp.Compare(a.FirstBlock, b.FirstBlock))
	})
	first := parts[0]
	r := &Recording{ID: id, Burst: first.Burst, Start: timeOf(first.Start), Copies: len(first.nodes), parts: parts}
	if first.FirstBlock > 0 { // A track's first block has a packet, so that much is missing even if shard time is ahead of this clock.
		r.addGap(min(id.since, first.Start-frameMillis), first.Start)
	} else if first.Burst.Resumed {
		r.addGap(id.since, first.Start)
	}
	end, latest := first.Start, first
	for i, p := range parts {
		follows := func(earlier part) bool { return earlier.Track == p.Track && earlier.LastBlock+1 == p.FirstBlock }
		if i > 0 && !slices.ContainsFunc(parts[:i], follows) {
			r.addGap(end, p.Start)
		}
		if p.End > end || p.Track == latest.Track {
			latest = p
		}
		end = max(end, p.End)
		r.Emergency, r.Copies = r.Emergency || p.Emergency, min(r.Copies, len(p.nodes))
		r.Packets, r.Lost = r.Packets+int(p.Count), r.Lost+int(p.Lost)
	}
	r.End = timeOf(end)
	r.Live = !latest.Last && now.Sub(timeOf(latest.Written)) < liveTime
	if !latest.Last && !r.Live {
		r.Gaps = append(r.Gaps, Gap{From: r.End})
	}
	return r
}

// addGap passes over one that is too short for a frame to be missing. An orderly handover changes the track and leaves such a one.
func (r *Recording) addGap(from, to int64) {
	if to-from >= frameMillis {
		r.Gaps = append(r.Gaps, Gap{timeOf(from), timeOf(to)})
	}
}

func timeOf(unixMilli int64) time.Time { return time.UnixMilli(unixMilli).UTC() }

// Description is a recording as it is exported.
type Description struct {
	ID        string          `json:"id"`
	Session   string          `json:"session"`
	Group     string          `json:"group"`
	Talker    string          `json:"talker"`
	Peer      string          `json:"peer,omitempty"`
	Aliases   []string        `json:"aliases,omitempty"`
	Position  *audit.Position `json:"position,omitempty"`
	Start     time.Time       `json:"start"`
	Duration  int64           `json:"duration_ms"`
	Emergency bool            `json:"emergency"`
	Duplex    bool            `json:"duplex"`
	Codec     string          `json:"codec"`
	EndToEnd  bool            `json:"end_to_end"`
	Live      bool            `json:"live"`
	Packets   int             `json:"packets"`
	Lost      int             `json:"lost"`
	Gaps      []Gap           `json:"gaps"`
	Copies    int             `json:"copies"`
}

// Describe gives the session an identity in the domain.
func (r *Recording) Describe(domain string) Description {
	return Description{
		ID: r.ID.String(), Session: model.SessionIdentity(r.Session, domain), Group: r.Group, Talker: r.Talker, Peer: r.Peer,
		Aliases: r.Aliases, Position: audit.PositionOf(r.Position), Start: r.Start, Duration: r.End.Sub(r.Start).Milliseconds(),
		Emergency: r.Emergency, Duplex: r.Duplex, Codec: r.Codec, EndToEnd: r.EndToEnd, Live: r.Live, Packets: r.Packets, Lost: r.Lost,
		Gaps: append([]Gap{}, r.Gaps...), Copies: r.Copies,
	}
}
