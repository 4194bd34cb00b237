package feed

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"holdfast/internal/model"
	"holdfast/internal/operator/audit"
)

const shards = 3

// cluster has every event in the other nodes' files, and its leaders have only the latest chunks.
type cluster struct {
	store *audit.Store

	mu       sync.Mutex
	chunks   [shards][]*model.AuditChunk
	released [shards]int // How many chunks the leader has let go of.
}

func newCluster(t require.TestingT, dir string) *cluster {
	store, err := audit.Open(dir, shards, audit.Retention{Age: time.Hour, Size: 1 << 30})
	require.NoError(t, err)
	return &cluster{store: store}
}

func (c *cluster) commit(shard, events int, release bool) (ids []string) {
	c.mu.Lock()
	defer c.mu.Unlock()
	chunk := &model.AuditChunk{}
	if before := c.chunks[shard]; len(before) > 0 {
		chunk.First = before[len(before)-1].End()
	}
	for range events {
		ids = append(ids, fmt.Sprintf("%d-%d", shard, chunk.End()))
		chunk.Events = append(chunk.Events, &model.AuditEvent{At: time.Now().UnixMilli()})
	}
	if release {
		c.released[shard] = len(c.chunks[shard])
	}
	c.chunks[shard] = append(c.chunks[shard], chunk)
	return ids
}

func (c *cluster) AwaitAudit(_ context.Context, shard int, from uint64) ([]*model.AuditChunk, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	return slices.DeleteFunc(slices.Clone(c.chunks[shard][c.released[shard]:]), func(c *model.AuditChunk) bool { return c.First < from }), nil
}

func (c *cluster) FetchAudit(_ context.Context, shard int) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.store.Append(shard, c.chunks[shard])
}

func (*cluster) Domain() string { return "example.org" }

// reader hangs up once it has so many events, or has been told that they are gone.
type reader struct {
	ids    []string
	missed uint64
	cursor string
	until  int
}

var errEnough = errors.New("enough")

func (r *reader) Event(e audit.Entry, after Cursor) error {
	r.ids = append(r.ids, e.ID)
	return r.Gap(0, after)
}

func (r *reader) Gap(missed uint64, after Cursor) error {
	r.missed, r.cursor = r.missed+missed, after.String()
	if len(r.ids)+int(r.missed) >= r.until {
		return errEnough
	}
	return nil
}

func (*reader) CaughtUp(Cursor) error { return nil }

func TestAReaderThatKeepsHangingUpGetsEachEventOnce(t *testing.T) {
	base := t.TempDir()
	rapid.Check(t, func(rt *rapid.T) {
		dir, err := os.MkdirTemp(base, "")
		require.NoError(rt, err)
		c := newCluster(rt, dir)
		f, r := New(c, c.store), &reader{cursor: "0.0.0"}
		var want []string
		resume := func(until int) {
			from, err := f.Parse(t.Context(), r.cursor)
			require.NoError(rt, err)
			r.until = until
			require.ErrorIs(rt, f.Follow(t.Context(), from, audit.Filter{}, r), errEnough)
		}
		for range rapid.IntRange(1, 6).Draw(rt, "commits") {
			size := rapid.SampledFrom([]int{1, 2, 3, 5, 7, tailEvents + 1}).Draw(rt, "events")
			want = append(want, c.commit(rapid.IntRange(0, shards-1).Draw(rt, "shard"), size, rapid.Bool().Draw(rt, "release"))...)
			if rapid.Bool().Draw(rt, "read") {
				resume(rapid.IntRange(len(r.ids)+1, len(want)).Draw(rt, "until"))
			}
		}
		if len(r.ids) < len(want) {
			resume(len(want))
		}
		require.Zero(rt, r.missed)
		byShard := func(a, b string) int { return int(a[0]) - int(b[0]) }
		slices.SortStableFunc(want, byShard)
		slices.SortStableFunc(r.ids, byShard)
		require.Equal(rt, want, r.ids)
	})
}

func TestEventsThatHaveExpiredAreReportedAsAGap(t *testing.T) {
	c := newCluster(t, t.TempDir())
	c.commit(1, 5, false)
	require.NoError(t, c.FetchAudit(t.Context(), 1))
	require.NoError(t, c.store.Expire(time.Now().Add(2*time.Hour)))
	want := c.commit(1, 2, true)

	r := &reader{until: 5}
	require.ErrorIs(t, New(c, c.store).Follow(t.Context(), Cursor{0, 2, 0}, audit.Filter{}, r), errEnough)
	require.Equal(t, &reader{ids: want, missed: 3, cursor: "0.7.0", until: 5}, r)
}

func TestACursorOfAnotherClusterIsRefused(t *testing.T) {
	c := newCluster(t, t.TempDir())
	c.commit(0, 2, false)
	f := New(c, c.store)
	_, err := f.Parse(t.Context(), "3.0.0")
	require.ErrorIs(t, err, ErrAhead)
	_, err = f.Parse(t.Context(), "2.0")
	require.ErrorContains(t, err, "with 2 shards, and this one has 3")
}

func FuzzParseCursor(f *testing.F) {
	f.Add("1.22.333")
	f.Add("1..-3")
	f.Fuzz(func(t *testing.T, text string) {
		c, err := ParseCursor(text, shards)
		if err != nil {
			return
		}
		again, err := ParseCursor(c.String(), shards)
		require.NoError(t, err)
		require.Equal(t, c, again)
	})
}
