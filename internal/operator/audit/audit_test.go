package audit

import (
	"bytes"
	"encoding/csv"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"holdfast/internal/model"
)

var (
	plenty = Retention{Age: time.Hour, Size: 1 << 30}
	start  = time.Now().UnixMilli()
)

func open(t require.TestingT, dir string, retention Retention) *Store {
	s, err := Open(dir, 2, retention)
	require.NoError(t, err)
	return s
}

func chunk(first uint64, details ...string) []*model.AuditChunk {
	c := &model.AuditChunk{First: first}
	for _, detail := range details {
		c.Events = append(c.Events, &model.AuditEvent{At: start, Detail: detail})
	}
	return []*model.AuditChunk{c}
}

func details(t require.TestingT, s *Store) (list []string) {
	for e, err := range s.Entries(Filter{}, "x") {
		require.NoError(t, err)
		list = append(list, e.Detail)
	}
	return list
}

func TestATailTornAnywhereIsFetchedAgainAndCountsOnce(t *testing.T) {
	all := slices.Concat(chunk(0, "a", "b"), chunk(2, "c"), chunk(3, "d"))
	for size := int64(0); ; size++ {
		dir := t.TempDir()
		s := open(t, dir, plenty)
		require.NoError(t, s.Append(0, all))
		file := s.streams[0].segments[0]
		if size > file.size {
			return
		}
		require.NoError(t, os.Truncate(file.path, size))
		s = open(t, dir, plenty)
		require.Len(t, details(t, s), int(s.Next(0)))
		require.NoError(t, s.Append(0, all))
		require.Equal(t, []string{"a", "b", "c", "d"}, details(t, open(t, dir, plenty)))
	}
}

func TestDamageInAnOlderSegmentIsAnError(t *testing.T) {
	s := open(t, t.TempDir(), plenty)
	require.NoError(t, s.Append(0, chunk(0, strings.Repeat("x", segmentSize))))
	require.NoError(t, s.Append(0, chunk(1, "b")))
	path := s.streams[0].segments[0].path
	data, err := os.ReadFile(path)
	require.NoError(t, err)
	data[100]++
	require.NoError(t, os.WriteFile(path, data, 0o600))
	require.ErrorContains(t, WriteJSON(&bytes.Buffer{}, s.Entries(Filter{}, "x")), filepath.Base(path))
}

func TestRetentionDeletesTheOldestAndKeepsTheCount(t *testing.T) {
	dir := t.TempDir()
	s := open(t, dir, Retention{Age: time.Hour, Size: segmentSize})
	require.NoError(t, s.Append(0, chunk(0, strings.Repeat("x", segmentSize))))
	require.NoError(t, s.Append(0, chunk(1, "b")))
	require.NoError(t, s.Expire(time.Now()))
	require.Equal(t, []string{"b"}, details(t, s))
	require.NoError(t, s.Expire(time.Now().Add(2*time.Hour)))
	s = open(t, dir, plenty)
	require.Empty(t, details(t, s))
	require.EqualValues(t, 2, s.Next(0))
}

func TestEntriesAreFilteredAndInTheOrderOfTime(t *testing.T) {
	rapid.Check(t, func(r *rapid.T) {
		s, users := open(r, t.TempDir(), plenty), rapid.SampledFrom([]string{"ann", "bob"})
		f := Filter{User: "ann", From: time.UnixMilli(start + 100), To: time.UnixMilli(start + 900)}
		var want []int64
		for shard := range 2 {
			c := &model.AuditChunk{}
			for _, at := range rapid.SliceOfN(rapid.Int64Range(start, start+1000), 1, 9).Draw(r, "times") {
				e := &model.AuditEvent{At: at, User: users.Draw(r, "user"), Others: []string{users.Draw(r, "other")}}
				c.Events = append(c.Events, e)
				if at >= start+100 && at < start+900 && (e.User == "ann" || e.Others[0] == "ann") {
					want = append(want, at)
				}
			}
			require.NoError(r, s.Append(shard, []*model.AuditChunk{c}))
		}
		var got []int64
		for e, err := range s.Entries(f, "x") {
			require.NoError(r, err)
			got = append(got, e.At.UnixMilli())
		}
		slices.Sort(want)
		require.Equal(r, want, got)
	})
}

func TestTextStaysTextInCSV(t *testing.T) {
	s := open(t, t.TempDir(), plenty)
	require.NoError(t, s.Append(0, chunk(0, "=1+1", "a,\"b\"\nc")))
	var out bytes.Buffer
	require.NoError(t, WriteCSV(&out, s.Entries(Filter{}, "x")))
	rows, err := csv.NewReader(&out).ReadAll()
	require.NoError(t, err)
	require.Equal(t, []string{"detail", "'=1+1", "a,\"b\"\nc"}, []string{rows[0][8], rows[1][8], rows[2][8]})
}

func FuzzReadFrames(f *testing.F) {
	s := open(f, f.TempDir(), plenty)
	require.NoError(f, s.Append(0, chunk(0, "a")))
	seed, err := os.ReadFile(s.streams[0].segments[0].path)
	require.NoError(f, err)
	f.Add(seed)
	f.Fuzz(func(t *testing.T, data []byte) {
		whole, err := readFrames(bytes.NewReader(data), int64(len(data)), func(*model.AuditChunk) bool { return true })
		require.Equal(t, err == nil, whole == int64(len(data)))
	})
}

func TestEventsFromAnIsolationAreExportedAtTheirTrueTime(t *testing.T) {
	dir := t.TempDir()
	s := open(t, dir, plenty)
	events := []*model.AuditEvent{
		{At: start - 20*model.Minute, Detail: "1"}, {At: start - 10*model.Minute, Detail: "4"}, {At: start, Detail: "6"},
		{At: start - 15*model.Minute, Detail: "3", IsolatedOn: "n1"}, {At: start - 5*model.Minute, Detail: "5", IsolatedOn: "n1"},
		{At: start - 18*model.Minute, Detail: "2", IsolatedOn: "n2"},
	}
	for i, e := range events {
		require.NoError(t, s.Append(0, []*model.AuditChunk{{First: uint64(i), Events: []*model.AuditEvent{e}}}))
	}
	want := []string{"1", "2", "3", "4", "5", "6"}
	require.Equal(t, want, details(t, s))
	require.Equal(t, want, details(t, open(t, dir, plenty)))
}
