package recording

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"log/slog"
	"math"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"sync"
	"syscall"
	"time"

	"holdfast/internal/model"
	"holdfast/internal/platform/pace"
	"holdfast/internal/platform/wake"
)

const (
	// syncInterval and blockInterval together are what a power cut can cost a node that is alone.
	syncInterval = 500 * time.Millisecond
	// idleTime is how long a segment stays open after it has grown. A track that is open makes its segment grow more often.
	idleTime = 3 * time.Second
	// maxAppends bounds the writes that wait for a disk which hangs.
	maxAppends = 16
	// maxRead is how many bytes of blocks one answer has, give or take a frame.
	maxRead = 1 << 20
)

// segmentName is when it began, and a random number.
var segmentName = regexp.MustCompile(`^[0-9a-f]{12}-[0-9a-f]{8}$`)

// store is one node's copies of segments.
type store struct {
	dir     string
	minFree int64
	logger  *slog.Logger
	loaded  chan struct{}
	appends chan struct{} // Holds a token for each.
	probing chan struct{} // Holds a token while probeRoom waits for the disk.
	opened  wake.Signal
	// foundDamage is raised by a read that fails.
	foundDamage wake.Signal

	mu       sync.Mutex
	segments []*segment // By name. Readers share it, so it is replaced and never changed.
	open     map[*segment]bool
}

func newStore(dir string, minFree int64, logger *slog.Logger) *store {
	return &store{
		dir: dir, minFree: minFree, logger: logger, loaded: make(chan struct{}), appends: make(chan struct{}, maxAppends),
		probing: make(chan struct{}, 1), opened: wake.NewSignal(), foundDamage: wake.NewSignal(), open: map[*segment]bool{},
	}
}

func (st *store) load() {
	defer close(st.loaded)
	entries, err := os.ReadDir(st.dir)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		st.logger.Error("cannot read the recordings", "error", err)
	}
	var pacer pace.Pacer
	for _, entry := range entries {
		name, isSegment := strings.CutSuffix(entry.Name(), segmentSuffix)
		if !isSegment || !segmentName.MatchString(name) {
			continue
		}
		pacer.Step()
		s := st.segment(name, true)
		s.writing.Lock()
		if err := s.load(); err != nil {
			st.logger.Error("cannot read a segment of the recordings", "error", err)
		}
		s.writing.Unlock()
	}
}

func (st *store) awaitLoaded(ctx context.Context) error {
	select {
	case <-st.loaded:
		return nil
	case <-ctx.Done():
		return errors.New("the index of the recordings is still being loaded")
	}
}

// segment returns nil for one that the node lacks, unless it is to be added.
func (st *store) segment(name string, add bool) *segment {
	st.mu.Lock()
	defer st.mu.Unlock()
	i, found := slices.BinarySearchFunc(st.segments, name, func(s *segment, name string) int { return strings.Compare(s.name, name) })
	switch {
	case found:
	case !add:
		return nil
	case i == len(st.segments): // No reader's list reaches this far.
		st.segments = append(st.segments, &segment{name: name, path: filepath.Join(st.dir, name)})
	default:
		st.segments = slices.Insert(slices.Clone(st.segments), i, &segment{name: name, path: filepath.Join(st.dir, name)})
	}
	return st.segments[i]
}

func (st *store) all() []*segment {
	st.mu.Lock()
	defer st.mu.Unlock()
	return st.segments
}

func (st *store) delete(s *segment) error {
	if err := s.delete(); err != nil {
		return err
	}
	st.mu.Lock()
	defer st.mu.Unlock()
	st.segments = slices.DeleteFunc(slices.Clone(st.segments), func(other *segment) bool { return other == s })
	return nil
}

func (st *store) size() (size int64) {
	for _, c := range st.inventory() {
		size += c.Size
	}
	return size
}

func (st *store) inventory() (copies []*model.SegmentCopy) {
	for _, s := range st.all() {
		s.mu.RLock()
		copies = append(copies, &model.SegmentCopy{Name: s.name, Size: s.size, Growing: time.Since(s.grewAt) < idleTime})
		s.mu.RUnlock()
	}
	return copies
}

// append passes over what the copy has already.
func (st *store) append(p *model.SegmentPiece) error {
	if !segmentName.MatchString(p.Segment) || p.Offset < 0 || p.Offset > math.MaxInt32 {
		return errors.New("that is not a piece of a segment")
	}
	select {
	case st.appends <- struct{}{}:
		defer func() { <-st.appends }()
	default:
		return errTooSlow
	}
	if err := st.checkRoom(len(p.Frames)); err != nil {
		return err
	}
	s := st.segment(p.Segment, p.Offset == 0)
	if s == nil {
		return errors.New("this node lacks the beginning of the segment")
	}
	s.writing.Lock()
	defer s.writing.Unlock()
	if err := st.openToWrite(s); err != nil {
		return err
	}
	if p.Offset > s.size {
		return fmt.Errorf("this node has only %d bytes of the segment, and the piece begins at %d", s.size, p.Offset)
	}
	frames := p.Frames[min(s.size-p.Offset, int64(len(p.Frames))):]
	s.unsynced = true
	_, err := s.file.WriteAt(frames, s.size)
	if err == nil {
		s.mu.Lock()
		err, s.grewAt = s.index(bytes.NewReader(frames)), time.Now()
		s.mu.Unlock()
	}
	if err != nil {
		_ = s.file.Truncate(s.size) // If this fails too, the next open cuts the rest off.
	}
	return err
}

// openToWrite needs the segment's writing.
func (st *store) openToWrite(s *segment) error {
	if s.deleted {
		return errDeleted
	}
	if s.file != nil {
		return nil
	}
	if err := s.open(); err != nil {
		return err
	}
	s.isLoaded = true
	st.mu.Lock()
	st.open[s] = true
	st.mu.Unlock()
	st.opened.Raise()
	if s.size > 0 {
		return nil
	}
	dir, err := os.Open(st.dir)
	if err != nil {
		return err
	}
	return errors.Join(dir.Sync(), dir.Close())
}

func (st *store) checkRoom(size int) error {
	if err := os.MkdirAll(st.dir, 0o700); err != nil {
		return err
	}
	var disk syscall.Statfs_t
	if err := syscall.Statfs(st.dir, &disk); err != nil {
		return err
	}
	if free := float64(disk.Bavail) * float64(disk.Bsize); free-float64(size) < float64(st.minFree) {
		return fmt.Errorf("the disk has %.0f MB free, and --recording-min-free-mb keeps %d MB", free/1e6, st.minFree/1e6)
	}
	return nil
}

// maintain syncs the open segments, and closes those that are idle.
func (st *store) maintain(ctx context.Context) {
	for wake.Sleep(ctx, syncInterval) == nil {
		if st.flush(idleTime) > 0 {
			continue
		}
		select {
		case <-st.opened:
		case <-ctx.Done():
		}
	}
}

// flush returns how many segments are still open.
func (st *store) flush(idle time.Duration) (left int) {
	st.mu.Lock()
	var open []*segment
	for s := range st.open {
		open = append(open, s)
	}
	st.mu.Unlock()
	for _, s := range open {
		s.writing.Lock()
		var err error
		if time.Since(s.grewAt) >= idle {
			err = s.close()
		} else if s.file != nil {
			err = s.sync()
		}
		if err != nil && time.Since(s.grewAt) < idle+2*syncInterval { // It is tried again for as long as it fails, but in silence.
			st.logger.Error("cannot finish a segment of the recordings", "error", err)
		}
		st.mu.Lock()
		if s.file == nil {
			delete(st.open, s)
		}
		left = len(st.open)
		st.mu.Unlock()
		s.writing.Unlock()
	}
	return left
}

// read stops before a block that is damaged, and fails if that is the first.
func (st *store) read(q *model.RecordingRead) (blocks []*model.RecordingBlock, _ error) {
	s, id := st.segment(q.Segment, false), idOf(q.Id)
	if s == nil {
		return nil, errors.New("the segment has been deleted")
	}
	parts, err := s.find(func(r *row) bool { return r.id() == id })
	i := slices.IndexFunc(parts, func(p *model.RecordingPart) bool { return p.Track == q.Track })
	if i < 0 {
		return nil, errors.Join(err, errors.New("the segment does not have that part"))
	}
	file, err := openFrames(s.path + segmentSuffix)
	if err != nil {
		return nil, err
	}
	defer file.close()
	size, offsets := 0, parts[i].Offsets
	for _, offset := range offsets[min(int(q.Skip), len(offsets)):] {
		b := &model.RecordingBlock{}
		if err := file.frameAt(offset, b); err != nil && len(blocks) > 0 {
			break // The next read begins at this block, and fails.
		} else if err != nil {
			st.logger.Error("cannot read a recording", "error", err)
			return nil, err
		}
		blocks, size = append(blocks, b), size+len(b.Packets)
		if size >= maxRead {
			break
		}
	}
	return blocks, nil
}

// piece returns the whole frames of a segment from an offset on, up to about maxRead.
func (st *store) piece(name string, offset, end int64) (*model.SegmentPiece, error) {
	file, err := os.Open(filepath.Join(st.dir, name+segmentSuffix))
	if err != nil {
		return nil, err
	}
	defer file.Close()
	data, err := io.ReadAll(io.NewSectionReader(file, offset, min(end-offset, maxRead+maxFrame+frameHead)))
	var whole int64
	for in := bytes.NewReader(data); err == nil && whole < min(maxRead, int64(len(data))); {
		var size int64
		size, err = readFrame(in, &model.RecordingBlock{})
		whole += size
	}
	if whole == 0 {
		return nil, fmt.Errorf("%s, at byte %d: %w", file.Name(), offset, errors.Join(err, io.ErrUnexpectedEOF))
	}
	return &model.SegmentPiece{Segment: name, Offset: offset, Frames: data[:whole]}, nil
}
