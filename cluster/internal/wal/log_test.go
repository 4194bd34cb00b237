package wal

import (
	"bytes"
	"context"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"testing"

	"github.com/hashicorp/raft"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"
)

const smallSegment = 512

// open starts a new log at segment 1, so that a test can name the files.
func open(t require.TestingT, dir string) *Log {
	if files, _ := os.ReadDir(dir); len(files) == 0 {
		require.NoError(t, os.WriteFile(segmentPath(dir, 1), nil, 0o600))
	}
	l, err := Open(dir, smallSegment)
	require.NoError(t, err)
	return l
}

func entry(index uint64, size int) *raft.Log {
	return &raft.Log{Index: index, Term: 1, Data: bytes.Repeat([]byte{byte(index)}, size)}
}

func entries(t require.TestingT, g *Group) []*raft.Log {
	all := []*raft.Log{}
	first, last := g.Span()
	for index := first; index != 0 && index <= last; index++ {
		var e raft.Log
		require.NoError(t, g.GetLog(index, &e))
		all = append(all, &e)
	}
	require.ErrorIs(t, g.GetLog(first-1, new(raft.Log)), raft.ErrLogNotFound)
	require.ErrorIs(t, g.GetLog(last+1, new(raft.Log)), raft.ErrLogNotFound)
	return all
}

// tidy does all the compactor's work now.
func tidy(l *Log) {
	l.stop()
	for l.reclaimOldest(context.Background()) {
		l.prepareSpare(context.Background())
	}
}

func TestLogBehavesLikeSlices(t *testing.T) {
	root := t.TempDir()
	rapid.Check(t, func(t *rapid.T) {
		dir, err := os.MkdirTemp(root, "")
		require.NoError(t, err)
		l := open(t, dir)
		defer func() { require.NoError(t, l.Close()) }()
		model := [2][]*raft.Log{{}, {}}
		var votes [2]uint64
		var term uint64
		group := rapid.Uint64Range(0, 1)

		t.Repeat(map[string]func(*rapid.T){
			"append": func(t *rapid.T) {
				id, next := group.Draw(t, "group"), uint64(1)
				if len(model[id]) > 0 {
					next = model[id][len(model[id])-1].Index + 1
				}
				if rapid.IntRange(0, 9).Draw(t, "after a snapshot") == 9 {
					next, model[id] = next+5, nil
				}
				term++
				var batch []*raft.Log
				for i, size := range rapid.SliceOfN(rapid.IntRange(1, 700), 1, 4).Draw(t, "sizes") {
					batch = append(batch, entry(next+uint64(i), size))
					batch[i].Term = term
				}
				require.NoError(t, l.Group(id).StoreLogs(batch))
				model[id] = append(model[id], batch...)
			},
			"delete": func(t *rapid.T) {
				id := group.Draw(t, "group")
				if len(model[id]) == 0 {
					return
				}
				from, to := 0, len(model[id])-1
				if cut := rapid.IntRange(from, to).Draw(t, "cut"); rapid.Bool().Draw(t, "prefix") {
					to = cut
				} else {
					from = cut
				}
				require.NoError(t, l.Group(id).DeleteRange(model[id][from].Index, model[id][to].Index))
				model[id] = slices.Delete(model[id], from, to+1)
			},
			"vote": func(t *rapid.T) {
				id := group.Draw(t, "group")
				votes[id]++
				require.NoError(t, l.Group(id).SetUint64([]byte("vote"), votes[id]))
			},
			"reopen": func(t *rapid.T) {
				require.NoError(t, l.Close())
				l = open(t, dir)
			},
			"": func(t *rapid.T) {
				for id := range uint64(2) {
					require.Equal(t, model[id], entries(t, l.Group(id)))
					vote, err := l.Group(id).GetUint64([]byte("vote"))
					require.NoError(t, err)
					require.Equal(t, votes[id], vote)
				}
			},
		})
	})
}

// threeWrites returns the content of a log's only segment, and where each of its frames ends.
func threeWrites(t *testing.T) (content []byte, ends []int) {
	dir := t.TempDir()
	l := open(t, dir)
	for index := range uint64(3) {
		require.NoError(t, l.Group(1).StoreLog(entry(index+1, 20)))
		ends = append(ends, int(l.head().end))
	}
	require.NoError(t, l.Close())
	content, err := os.ReadFile(segmentPath(dir, 1))
	require.NoError(t, err)
	return content, ends
}

func TestTailTornAtEveryByte(t *testing.T) {
	whole, ends := threeWrites(t)
	dir := t.TempDir()
	for cut := ends[1]; cut < ends[2]; cut++ {
		// Sectors reach the disk in any order, and a file's length may lag too.
		lostEnd, lostStart := slices.Clone(whole), slices.Clone(whole)
		clear(lostEnd[cut:])
		clear(lostStart[ends[1] : cut+1])
		for _, torn := range [][]byte{lostEnd, lostStart, whole[:cut]} {
			require.NoError(t, os.WriteFile(segmentPath(dir, 1), torn, 0o600))
			l := open(t, dir)
			require.NoError(t, l.Group(1).StoreLog(entry(3, 1)))
			require.NoError(t, l.Close())
			l = open(t, dir)
			require.Equal(t, []*raft.Log{entry(1, 20), entry(2, 20), entry(3, 1)}, entries(t, l.Group(1)))
			require.NoError(t, l.Close())
		}
	}
}

func TestDamageBeforeTheTailIsRefused(t *testing.T) {
	whole, ends := threeWrites(t)
	dir := t.TempDir()
	for offset := range ends[1] {
		content := slices.Clone(whole)
		content[offset] ^= 0x10
		require.NoError(t, os.WriteFile(segmentPath(dir, 1), content, 0o600))
		_, err := Open(dir, smallSegment)
		require.ErrorIs(t, err, ErrDamaged)
		require.ErrorContains(t, err, segmentPath(dir, 1))
	}
}

func TestLostSegmentIsRefused(t *testing.T) {
	for name, spoil := range map[string]func(dir string) error{
		"first":   func(dir string) error { return os.Remove(segmentPath(dir, 1)) },
		"middle":  func(dir string) error { return os.Remove(segmentPath(dir, 2)) },
		"emptied": func(dir string) error { return os.Truncate(segmentPath(dir, 2), 0) },
	} {
		t.Run(name, func(t *testing.T) {
			dir := t.TempDir()
			l := open(t, dir)
			for index := range uint64(3) {
				require.NoError(t, l.Group(1).StoreLog(entry(index+1, smallSegment)))
			}
			require.NoError(t, l.Close())
			require.NoError(t, spoil(dir))
			_, err := Open(dir, smallSegment)
			require.ErrorIs(t, err, ErrDamaged)
		})
	}
}

func TestRotWhileOpenIsNotServed(t *testing.T) {
	l := open(t, t.TempDir())
	defer l.Close()
	g := l.Group(1)
	require.NoError(t, g.StoreLog(entry(1, maxRecentSize+1)))
	_, err := l.head().file.WriteAt([]byte("rot"), 100)
	require.NoError(t, err)
	require.ErrorIs(t, g.GetLog(1, new(raft.Log)), ErrDamaged)
}

func TestFailedWriteIsPermanent(t *testing.T) {
	l := open(t, t.TempDir())
	require.NoError(t, l.head().file.Close())
	err := l.Group(1).StoreLog(entry(1, 1))
	require.ErrorContains(t, err, "cannot be written")
	require.Equal(t, err, l.Group(2).SetUint64([]byte("vote"), 1))
	require.Empty(t, entries(t, l.Group(1)))
	require.Error(t, l.Close())
}

func TestIdleGroupDoesNotPinSegments(t *testing.T) {
	dir := t.TempDir()
	l := open(t, dir)
	require.NoError(t, l.Group(0).StoreLog(entry(1, 10)))
	require.NoError(t, l.Group(0).Set([]byte("vote"), []byte("n1")))
	var busy sync.WaitGroup
	for id := range uint64(4) {
		busy.Go(func() {
			g := l.Group(id + 1)
			for index := uint64(1); index <= 100; index++ {
				assert.NoError(t, g.StoreLog(entry(index, 100)))
				assert.NoError(t, g.DeleteRange(0, index-1))
			}
		})
	}
	busy.Wait()
	tidy(l)
	require.NoError(t, l.Close())
	files, err := filepath.Glob(filepath.Join(dir, "*.log"))
	require.NoError(t, err)
	require.LessOrEqual(t, len(files), slackSegments+3)

	l = open(t, dir)
	defer l.Close()
	require.Equal(t, []*raft.Log{entry(1, 10)}, entries(t, l.Group(0)))
	require.Equal(t, []*raft.Log{entry(100, 100)}, entries(t, l.Group(4)))
	vote, err := l.Group(0).Get([]byte("vote"))
	require.NoError(t, err)
	require.Equal(t, "n1", string(vote))
}

func TestFilesAreUsedAgainAndTheirOldFramesAreNotRead(t *testing.T) {
	dir := t.TempDir()
	l, err := Open(dir, smallSegment)
	require.NoError(t, err)
	reused := 0
	for index := uint64(1); index <= 60; index++ {
		l.stop()
		for range 2 { // The compactor's work, with no new spare.
			l.reclaimOldest(context.Background())
		}
		if l.hasSpare && index > 1 {
			spare, err := os.ReadFile(filepath.Join(dir, spareName))
			require.NoError(t, err)
			require.Len(t, spare, smallSegment)
			reused += min(len(bytes.Trim(spare, "\x00")), 1)
		}
		// Sizes that repeat put new frames exactly where old ones began.
		require.NoError(t, l.Group(1).StoreLog(entry(index, 100)))
		require.NoError(t, l.Group(1).DeleteRange(0, index-1))

		crashed := t.TempDir()
		require.NoError(t, os.CopyFS(crashed, os.DirFS(dir)))
		again := open(t, crashed)
		require.Equal(t, []*raft.Log{entry(index, 100)}, entries(t, again.Group(1)))
		require.NoError(t, again.Close())
	}
	require.NoError(t, l.Close())
	require.Positive(t, reused)
}

func FuzzReplay(f *testing.F) {
	f.Add(appendRange(appendValue(appendEntry(nil, recordEntry, 1, entry(1, 3)), 1, "vote", []byte("n1")), recordDelete, 1, 1, 1))
	f.Add(appendEntry(appendRange(nil, recordSpan, 1, 2, 3), recordMoved, 1, entry(2, 3)))
	f.Fuzz(func(t *testing.T, input []byte) {
		s, l := &segment{}, &Log{groups: map[uint64]*Group{}}
		s.frameAt(input, 0)
		_ = l.replay(s, input)
		require.GreaterOrEqual(t, s.live, int64(0))
	})
}

func BenchmarkStoreLog(b *testing.B) {
	for _, groups := range []int{1, 6} {
		b.Run(fmt.Sprint(groups, " groups"), func(b *testing.B) {
			l, err := Open(b.TempDir(), SegmentSize)
			require.NoError(b, err)
			defer l.Close()
			var writers sync.WaitGroup
			for id := range groups {
				writers.Go(func() {
					for index := range b.N / groups {
						assert.NoError(b, l.Group(uint64(id)).StoreLog(entry(uint64(index+1), 2048)))
					}
				})
			}
			writers.Wait()
		})
	}
}
