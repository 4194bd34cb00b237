package recording

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"holdfast/internal/model"
)

var everything = &model.RecordingFilter{}

func TestEachFrameIsPlayedInItsPlaceWhateverTheNetworkDid(t *testing.T) {
	dirs := tempDirs(t)
	rapid.Check(t, func(t *rapid.T) {
		r := newRig(t, dirs(), "n1")
		ann := newTalker(r.nodes["n1"], 1, "ann", "fire")
		want := make([]int16, rapid.IntRange(2, 20).Draw(t, "frames"))
		last := len(want) - 1
		middle := rapid.SliceOfN(rapid.IntRange(0, last), 0, 30).Draw(t, "arrivals") // Lost, repeated and out of order.
		for i, frame := range slices.Concat([]int{0}, middle, []int{last}) {
			ann.sayAt(frame, time.Duration(i)*10*time.Millisecond, 160*uint32(frame)-320) // The timestamps wrap round.
			want[frame] = levelOf(frame)
			if rapid.Bool().Draw(t, "write") {
				write(r.nodes["n1"])
			}
		}
		ann.Close()
		write(r.nodes["n1"])
		found := r.search(everything)
		require.Len(t, found, 1)
		require.Empty(t, found[0].Gaps)
		require.Equal(t, want, r.frames("n1", found[0]))
	})
}

func TestTimeStaysTrueWhenTimestampsStandStillOrJump(t *testing.T) {
	r := newRig(t, t.TempDir(), "n1")
	ann := newTalker(r.nodes["n1"], 1, "ann", "fire")
	ann.sayAt(0, 0, 0)
	ann.sayAt(1, time.Second, 160)
	ann.sayAt(5, 2*time.Second, 1<<30)
	write(r.nodes["n1"])
	rec := r.search(everything)[0]
	want := make([]int16, 101)
	want[0], want[50], want[100] = levelOf(0), levelOf(1), levelOf(5)
	require.Equal(t, want, r.frames("n1", rec))
	require.Equal(t, 3, rec.Lost)
}

// Whichever nodes crash or lose their disks, one at a time, all that was written is still there, on two nodes.
func TestNoSingleFaultLosesVoiceAndRepairRestoresTwoCopies(t *testing.T) {
	dirs := tempDirs(t)
	rapid.Check(t, func(t *rapid.T) {
		r := newRig(t, dirs(), "n1", "n2", "n3")
		var want [][]int16
		for key := range rapid.Uint32Range(1, 3).Draw(t, "bursts") {
			s := r.nodes[rapid.SampledFrom(r.names).Draw(t, "leader")]
			ann := newTalker(s, key, "ann", "fire")
			ann.say(0, 1)
			write(s)
			ann.say(2)
			ann.Close()
			write(s)
			want = append(want, []int16{levelOf(0), levelOf(1), levelOf(2)})

			victim := rapid.SampledFrom(r.names).Draw(t, "victim")
			files, _ := filepath.Glob(filepath.Join(r.dir, victim, "*"))
			switch fault := rapid.SampledFrom([]string{"wipe", "tear", "away"}).Draw(t, "fault"); {
			case fault == "wipe":
				require.NoError(t, os.RemoveAll(filepath.Join(r.dir, victim)))
			case fault == "away":
				r.down[victim] = true
				r.settle()
			case len(files) > 0:
				require.NoError(t, os.Truncate(rapid.SampledFrom(files).Draw(t, "file"), rapid.Int64Range(0, 600).Draw(t, "size")))
			}
			r.start(victim)
			r.settle()
		}
		found := r.search(everything)
		require.Len(t, found, len(want))
		for i, rec := range found {
			require.Equal(t, want[i], r.frames("n2", rec))
			require.GreaterOrEqual(t, rec.Copies, 2)
			require.Empty(t, rec.Gaps)
		}
	})
}

func TestAFullDiskCostsOnlyItsOwnCopyAndALossIsMarked(t *testing.T) {
	r := newRig(t, t.TempDir(), "n1", "n2")
	n1, n2 := r.nodes["n1"], r.nodes["n2"]
	ann := newTalker(n1, 1, "ann", "fire")
	step := func(frame int, fullDisks ...*Service) {
		n1.store.minFree, n2.store.minFree = 0, 0
		for _, s := range fullDisks {
			s.store.minFree = 1 << 62
		}
		ann.say(frame)
		write(n1)
	}
	step(0)
	require.Empty(t, n1.Warnings(t.Context(), true))
	step(1, n1)
	require.Contains(t, n1.Warnings(t.Context(), true)[0].Cause, "it cannot write recordings: the disk has")
	require.Empty(t, n2.Warnings(t.Context(), true))
	step(2, n1, n2)
	n1.writer.segment.began = time.Now().Add(-retrySoon)
	ann.Close()
	step(3)
	require.Contains(t, n1.Warnings(t.Context(), true)[0].Cause, "a write of recordings failed")
	n1.writer.local.lastFailure.Load().at = time.Now().Add(-failureShown)
	require.Empty(t, n1.Warnings(t.Context(), true))

	rec := r.search(everything)[0]
	require.Equal(t, []int16{levelOf(0), levelOf(1), 0, levelOf(3)}, r.frames("n1", rec))
	require.Equal(t, []Gap{{rec.Start.Add(40 * time.Millisecond), rec.Start.Add(60 * time.Millisecond)}}, rec.Gaps)
	require.Equal(t, 1, rec.Copies)
	r.settle()
	require.Equal(t, 2, r.search(everything)[0].Copies)
}

func TestAHungDiskHoldsUpNothingAndTakesBoundedMemory(t *testing.T) {
	s := newRig(t, t.TempDir(), "n1").nodes["n1"]
	ann := newTalker(s, 1, "ann", "fire")
	for frame := range 2 * maxQueuedPieces { // Nothing takes pieces from the queue.
		ann.say(frame)
		s.writer.writeBlocks(time.Now())
	}
	require.Len(t, s.writer.local.queue, maxQueuedPieces)
	require.True(t, s.writer.segment.localFailed.Load())
	require.Contains(t, s.Warnings(t.Context(), true)[0].Cause, errTooSlow.Error())
}

func TestADamagedCopyIsPassedOver(t *testing.T) {
	r := newRig(t, t.TempDir(), "n1", "n2")
	newTalker(r.nodes["n1"], 1, "ann", "fire").say(0, 1)
	write(r.nodes["n1"])
	r.settle()
	damage := func(node string) {
		path := r.nodes[node].store.all()[0].path + segmentSuffix
		content, err := os.ReadFile(path)
		require.NoError(t, err)
		content[len(content)-1]++
		require.NoError(t, os.WriteFile(path, content, 0o600))
	}
	damage("n1")
	rec := r.search(everything)[0]
	require.Equal(t, []int16{levelOf(0), levelOf(1)}, r.frames("n1", rec))
	damage("n2")
	require.ErrorContains(t, r.nodes["n1"].WriteCapture(t.Context(), &bytes.Buffer{}, rec), "checksum is wrong")
}

// Each copy is spoiled in a frame of its own, so neither is whole. One node may also have lost the file, or its end.
func TestDamagedCopiesAreMendedFromEachOther(t *testing.T) {
	dirs := tempDirs(t)
	rapid.Check(t, func(t *rapid.T) {
		r := newRig(t, dirs(), "n1", "n2")
		n1, n2, ann := r.nodes["n1"], r.nodes["n2"], newTalker(r.nodes["n1"], 1, "ann", "fire")
		ann.say(0, 1)
		write(n1)
		firstFrame := int(n1.store.size())
		ann.say(2)
		ann.Close()
		write(n1)
		r.settle()
		pathOn := func(s *Service) string { return s.store.all()[0].path + segmentSuffix }
		whole, err := os.ReadFile(pathOn(n1))
		require.NoError(t, err)
		spoil := func(s *Service, from, to int) {
			content := slices.Clone(whole)
			content[rapid.IntRange(from, to-1).Draw(t, "byte")]++
			require.NoError(t, os.WriteFile(pathOn(s), content, 0o600))
		}
		switch rapid.SampledFrom([]string{"both", "cut", "lost"}).Draw(t, "fault") {
		case "both":
			spoil(n1, 0, firstFrame)
			spoil(n2, firstFrame, len(whole))
		case "cut":
			require.NoError(t, os.Truncate(pathOn(n1), rapid.Int64Range(0, int64(len(whole)-1)).Draw(t, "size")))
		case "lost":
			require.NoError(t, os.Remove(pathOn(n1)))
		}

		r.down["n2"] = true
		n1.scrub(t.Context(), scrubBytes)
		require.True(t, n1.store.all()[0].isDamaged.Load())
		warnings := n1.Warnings(t.Context(), false)
		require.Len(t, warnings, 1)
		require.Regexp(t, "^a file .* is damaged, and cannot be mended: .*"+n1.store.all()[0].name+".*good copy", warnings[0].Cause)
		r.down["n2"] = false
		n1.scrub(t.Context(), 0)
		n2.scrub(t.Context(), scrubBytes)
		for _, s := range r.nodes {
			mended, err := os.ReadFile(pathOn(s))
			require.NoError(t, err)
			require.Equal(t, whole, mended)
			require.False(t, s.store.all()[0].isDamaged.Load())
			require.Empty(t, s.Warnings(t.Context(), false))
		}
	})
}

func TestSalvagingGivesWhatComesBeforeTheDamage(t *testing.T) {
	r := newRig(t, t.TempDir(), "n1")
	s := r.nodes["n1"]
	ann := newTalker(s, 1, "ann", "fire")
	ann.say(0, 1)
	write(s)
	ann.say(2)
	write(s)
	require.NoError(t, os.Truncate(s.store.all()[0].path+segmentSuffix, s.store.size()-1))
	var unreadable []Gap
	rec := r.search(everything)[0].Salvaging(func(g Gap) { unreadable = append(unreadable, g) })
	require.Equal(t, []int16{levelOf(0), levelOf(1), 0}, r.frames("n1", rec))
	require.Equal(t, []Gap{{rec.Start.Add(40 * time.Millisecond), rec.End}}, unreadable)
}

func TestARecordingWhoseNodeDiedBreaksOff(t *testing.T) {
	now := time.Now()
	cut := part{&model.RecordingPart{Burst: &model.Burst{}, Start: 1000, End: 2000, Written: now.UnixMilli()}, []string{"n2"}}
	require.True(t, join(ID{}, []part{cut}, now).Live)
	require.Equal(t, []Gap{{From: timeOf(2000)}}, join(ID{}, []part{cut}, now.Add(liveTime+time.Millisecond)).Gaps)
}

func TestAGapShorterThanAFrameIsNone(t *testing.T) {
	before := part{&model.RecordingPart{Burst: &model.Burst{}, Track: 1, Start: 1000, End: 2000, Last: true}, []string{"n1"}}
	for resumes, gaps := range map[int64]int{1995: 0, 2000: 0, 2001: 0, 2019: 0, 2020: 1} {
		after := part{&model.RecordingPart{Burst: &model.Burst{Resumed: true}, Track: 2, Start: resumes, End: 3000, Last: true}, []string{"n2"}}
		require.Len(t, join(ID{since: 1000}, []part{before, after}, time.Now()).Gaps, gaps, "at %d", resumes)
	}
	before.FirstBlock = 1
	require.Len(t, join(ID{since: 1500}, []part{before}, time.Now()).Gaps, 1, "a lost beginning is a gap, whatever the clocks say")
}

func TestSearchFindsWhatAPlainScanFindsPageByPage(t *testing.T) {
	dirs := tempDirs(t)
	users, groups := []string{"ann", "bob"}, []string{"fire", "rail"}
	rapid.Check(t, func(t *rapid.T) {
		r := newRig(t, dirs(), "n1", "n2")
		f := &model.RecordingFilter{
			User:      rapid.SampledFrom(append(users, "")).Draw(t, "user"),
			Group:     rapid.SampledFrom(append(groups, "")).Draw(t, "group"),
			Emergency: rapid.Ptr(rapid.Bool(), true).Draw(t, "emergency"),
		}
		var want, got []uint32
		for key := range rapid.Uint32Range(0, 12).Draw(t, "bursts") {
			s, urgent := r.nodes[rapid.SampledFrom(r.names).Draw(t, "leader")], rapid.Bool().Draw(t, "urgent")
			one := newTalker(s, key, rapid.SampledFrom(users).Draw(t, "talker"), rapid.SampledFrom(groups).Draw(t, "in"))
			one.emergency.Store(urgent)
			one.say(0)
			one.Close()
			write(s)
			b := one.burst
			if (f.User == "" || f.User == b.Talker) && (f.Group == "" || f.Group == b.Group) && (f.Emergency == nil || *f.Emergency == urgent) {
				want = append(want, key)
			}
		}
		limit := rapid.IntRange(1, 4).Draw(t, "limit")
		for page := (Page{Before: &ID{since: 1 << 47}}); page.Before != nil; {
			page = r.nodes["n1"].Search(t.Context(), f, page.Before, limit)
			require.LessOrEqual(t, len(page.Recordings), limit)
			for _, rec := range slices.Backward(page.Recordings) {
				got = slices.Insert(got, 0, rec.ID.key)
			}
		}
		require.Equal(t, want, got)
		require.Empty(t, r.search(&model.RecordingFilter{To: time.Now().Add(-time.Minute).UnixMilli()}))
		require.Empty(t, r.search(&model.RecordingFilter{From: time.Now().Add(time.Minute).UnixMilli()}))
	})
}

func TestRetentionDeletesTheOldestButNothingThatIsOrMayBeHeld(t *testing.T) {
	r := newRig(t, t.TempDir(), "n1")
	s := r.nodes["n1"]
	for key, group := range []string{"fire", "rail", "rail", "rail"} {
		one := newTalker(s, uint32(key), "ann", group)
		one.say(0)
		one.Close()
		s.writer.segment = nil
		s.writer.roll(time.Now().Add(time.Duration(key-10) * time.Second))
		write(s)
	}
	r.settle()
	kept := func() (keys []uint32) {
		s.expire(t.Context())
		for _, rec := range r.search(everything) {
			keys = append(keys, rec.ID.key)
		}
		return keys
	}
	s.cfg.Retention.Size = s.store.size() * 5 / 8
	r.syncErr = errors.New("no quorum")
	require.Equal(t, []uint32{0, 1, 2, 3}, kept())
	r.syncErr, r.holds = nil, []*model.Hold{{Filter: &model.RecordingFilter{Group: "fire"}}}
	require.Equal(t, []uint32{0, 2, 3}, kept())
	s.cfg.Retention.Age = -time.Minute
	require.Equal(t, []uint32{0}, kept())
	r.holds = nil
	require.Empty(t, kept())
	files, err := os.ReadDir(s.cfg.Dir)
	require.NoError(t, err)
	require.Empty(t, files)
}

func FuzzAPieceFromAPeer(f *testing.F) {
	block := &model.RecordingBlock{Track: 1, Burst: &model.Burst{Id: &model.RecordingID{}}, Count: 1, Packets: []byte{0, 2, 1, 0x80}}
	content, _ := block.MarshalVT()
	f.Add("0123456789ab-01234567", content, true)
	f.Add("../../0123456789ab-01234567", appendFrame(nil, block), false)
	f.Fuzz(func(t *testing.T, name string, frames []byte, framed bool) {
		var b model.RecordingBlock
		if framed && b.UnmarshalVT(frames) == nil { // No fuzzer finds a checksum.
			frames = appendFrame(nil, &b)
			_, _ = AppendPackets(nil, &b)
		}
		r := newRig(t, t.TempDir(), "n1")
		err := r.nodes["n1"].store.append(&model.SegmentPiece{Segment: name, Frames: frames})
		size := r.nodes["n1"].store.size()
		require.Equal(t, err == nil, size == int64(len(frames)) && segmentName.MatchString(name))
		r.nodes["n1"].store.flush(0)
		require.Equal(t, size, r.start("n1").store.size())
	})
}

func FuzzParseID(f *testing.F) {
	f.Add("01b8dac5b2a07f3c91e4")
	f.Fuzz(func(t *testing.T, text string) {
		if id, err := ParseID(text); err == nil {
			require.Equal(t, string(bytes.ToLower([]byte(text))), fmt.Sprint(id))
		}
	})
}
