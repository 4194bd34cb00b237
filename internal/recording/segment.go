package recording

import (
	"bufio"
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"holdfast/internal/model"
)

// A segment's file is frames of length, CRC-32C and a block. Its index file has the same frames, each with a part. The first of those
// has only an end, which is how many bytes of the segment the index covers. An index can always be made again from its segment.

const (
	segmentSuffix = ".voice"
	indexSuffix   = ".index"
	frameHead     = 8
	maxFrame      = 1 << 20
)

var (
	castagnoli = crc32.MakeTable(crc32.Castagnoli)
	errFrame   = errors.New("a frame is cut short, or its checksum is wrong")
	errDeleted = errors.New("the segment has just been deleted")
)

type message interface {
	SizeVT() int
	MarshalToSizedBufferVT([]byte) (int, error)
	UnmarshalVT([]byte) error
}

func appendFrame(dst []byte, m message) []byte {
	start, size := len(dst), m.SizeVT()
	dst = slices.Grow(dst, frameHead+size)[:start+frameHead+size]
	content := dst[start+frameHead:]
	_, _ = m.MarshalToSizedBufferVT(content) // The generated code has no failing path.
	binary.BigEndian.PutUint32(dst[start:], uint32(size))
	binary.BigEndian.PutUint32(dst[start+4:], crc32.Checksum(content, castagnoli))
	return dst
}

// readFrame returns the frame's size with its head. At the end of r it returns io.EOF.
func readFrame(r io.Reader, into message) (size int64, _ error) {
	var head [frameHead]byte
	if _, err := io.ReadFull(r, head[:]); err != nil {
		return 0, asFrameError(err)
	}
	length := binary.BigEndian.Uint32(head[:])
	if length == 0 || length > maxFrame {
		return 0, errFrame
	}
	content := make([]byte, length)
	if _, err := io.ReadFull(r, content); errors.Is(err, io.EOF) {
		return 0, errFrame
	} else if err != nil {
		return 0, asFrameError(err)
	}
	if crc32.Checksum(content, castagnoli) != binary.BigEndian.Uint32(head[4:]) || into.UnmarshalVT(content) != nil {
		return 0, errFrame
	}
	return frameHead + int64(length), nil
}

func asFrameError(err error) error {
	if errors.Is(err, io.ErrUnexpectedEOF) {
		return errFrame
	}
	return err
}

// frameFile reads single frames. A search opens a file for nearly each recording that it finds, and
// os.Open would make several more system calls for each, to learn that the file cannot be polled.
type frameFile struct {
	path   string
	fd     int
	reader *bufio.Reader
	offset int64
}

// usualFrame holds nearly every part of an index, so that one read is enough.
const usualFrame = 512

func openFrames(path string) (*frameFile, error) {
	fd, err := syscall.Open(path, syscall.O_RDONLY|syscall.O_CLOEXEC, 0)
	if err != nil {
		return nil, &fs.PathError{Op: "open", Path: path, Err: err}
	}
	f := &frameFile{path: path, fd: fd}
	f.reader = bufio.NewReaderSize(f, usualFrame)
	return f, nil
}

func (f *frameFile) Read(into []byte) (int, error) {
	size, err := syscall.Pread(f.fd, into, f.offset)
	if size <= 0 {
		return 0, cmp.Or(err, io.EOF)
	}
	f.offset += int64(size)
	return size, nil
}

func (f *frameFile) frameAt(offset uint32, into message) error {
	f.offset = int64(offset)
	f.reader.Reset(f)
	if _, err := readFrame(f.reader, into); err != nil {
		return fmt.Errorf("%s, at byte %d: %w", f.path, offset, err)
	}
	return nil
}

func (f *frameFile) close() { syscall.Close(f.fd) }

// segment is this node's copy of one. It is open while it grows, and then has its parts in memory. Otherwise those are in its index file.
type segment struct {
	name, path string

	// writing is held for the time of a write, so that readers wait for no disk but their own reads.
	writing  sync.Mutex
	isLoaded bool
	deleted  bool
	file     *os.File // While it is open.
	unsynced bool

	isDamaged atomic.Bool
	// These are the scrub's own. wholeTo is where it has found damage that it could not mend.
	checkedAt time.Time
	wholeTo   int64

	mu      sync.RWMutex
	size    int64
	grewAt  time.Time
	rows    rows
	parts   []*model.RecordingPart // While it is open: one for each row.
	byTrack map[uint64]int
}

// load reads the index, and whatever of the segment that does not cover. It cuts off what a crash has left half written. It needs writing.
func (s *segment) load() error {
	if s.isLoaded {
		return nil
	}
	info, err := os.Stat(s.path + segmentSuffix)
	if errors.Is(err, fs.ErrNotExist) {
		s.isLoaded = true
		return nil
	} else if err != nil {
		return err
	}
	parts, offsets, covered := s.readIndex()
	if covered != info.Size() {
		err = errors.Join(s.open(), s.close())
	} else {
		s.mu.Lock()
		s.size, s.rows = covered, rowsOf(parts, offsets)
		s.mu.Unlock()
	}
	s.isLoaded = err == nil
	return err
}

// readIndex returns nothing for an index that is missing or damaged.
func (s *segment) readIndex() (parts []*model.RecordingPart, offsets []uint32, covered int64) {
	file, err := os.Open(s.path + indexSuffix)
	if err != nil {
		return nil, nil, 0
	}
	defer file.Close()
	in, header := bufio.NewReaderSize(file, 64<<10), &model.RecordingPart{}
	offset, err := readFrame(in, header)
	for err == nil {
		part := &model.RecordingPart{}
		var size int64
		size, err = readFrame(in, part)
		if err == nil {
			parts, offsets, offset = append(parts, part), append(offsets, uint32(offset)), offset+size
		}
	}
	if !errors.Is(err, io.EOF) || len(parts) != int(header.Count) {
		return nil, nil, 0
	}
	return parts, offsets, header.End
}

// open needs writing.
func (s *segment) open() error {
	if s.file != nil {
		return nil
	}
	file, err := os.OpenFile(s.path+segmentSuffix, os.O_RDWR|os.O_CREATE, 0o600)
	if err != nil {
		return err
	}
	info, err := file.Stat()
	if err != nil {
		return errors.Join(err, file.Close())
	}
	parts, offsets, covered := s.readIndex()
	if covered > info.Size() {
		parts, offsets, covered = nil, nil, 0
	}
	found := &segment{size: covered, rows: rowsOf(parts, offsets), parts: parts, byTrack: map[uint64]int{}}
	for i, p := range parts {
		found.byTrack[p.Track] = i
	}
	err = found.index(bufio.NewReaderSize(io.NewSectionReader(file, covered, info.Size()), 64<<10))
	if errors.Is(err, errFrame) { // Another node may have the rest.
		err = file.Truncate(found.size)
	}
	if err != nil {
		return errors.Join(err, file.Close())
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.file, s.size, s.rows, s.parts, s.byTrack = file, found.size, found.rows, found.parts, found.byTrack
	return nil
}

// index takes in the frames that follow size.
func (s *segment) index(frames io.Reader) error {
	for {
		var b model.RecordingBlock
		size, err := readFrame(frames, &b)
		if errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return err
		}
		s.indexBlock(&b)
		s.size += size
	}
}

func (s *segment) indexBlock(b *model.RecordingBlock) {
	i, known := s.byTrack[b.Track]
	if !known && b.Burst.GetId() == nil {
		return
	}
	if !known {
		i = len(s.parts)
		s.parts = append(s.parts, &model.RecordingPart{Burst: b.Burst, Track: b.Track, FirstBlock: b.Number, Start: b.Start})
		s.byTrack[b.Track] = i
	}
	p := s.parts[i]
	p.LastBlock, p.Emergency, p.Last, p.Written = b.Number, b.Emergency, b.Last, b.Written
	p.Start, p.End, p.Count, p.Lost = min(p.Start, b.Start), max(p.End, b.End), p.Count+b.Count, p.Lost+b.Lost
	if b.Count > 0 {
		p.Offsets = append(p.Offsets, uint32(s.size))
	}
	s.rows.put(i, p)
}

// close writes the index. If that fails, the segment stays open. It needs writing.
func (s *segment) close() error {
	if s.file == nil {
		return nil
	}
	index := appendFrame(nil, &model.RecordingPart{Track: 1, End: s.size, Count: uint32(len(s.parts))})
	offsets := make([]uint32, len(s.parts))
	for i, p := range s.parts {
		offsets[i] = uint32(len(index))
		index = appendFrame(index, p)
	}
	// The index is not synced: one that a power cut spoils is made again. But it must not cover more than the disk has.
	if err := errors.Join(s.sync(), os.WriteFile(s.path+indexSuffix, index, 0o600)); err != nil {
		return err
	}
	file := s.file
	s.mu.Lock()
	s.file, s.rows, s.parts, s.byTrack = nil, rowsOf(s.parts, offsets), nil, nil
	s.mu.Unlock()
	return file.Close()
}

// sync needs writing.
func (s *segment) sync() error {
	if !s.unsynced {
		return nil
	}
	err := s.file.Sync()
	s.unsynced = err != nil
	return err
}

// find returns copies of the parts whose rows are wanted.
func (s *segment) find(wanted func(*row) bool) (parts []*model.RecordingPart, _ error) {
	var offsets []uint32
	s.mu.RLock()
	for i := range s.rows.all {
		switch r := &s.rows.all[i]; {
		case !wanted(r):
		case s.parts != nil:
			parts = append(parts, s.parts[i].CloneVT())
		default:
			offsets = append(offsets, r.offset)
		}
	}
	if offsets == nil {
		s.mu.RUnlock()
		return parts, nil
	}
	defer s.mu.RUnlock() // The index file is rewritten only after open has had the lock.
	file, err := openFrames(s.path + indexSuffix)
	if err != nil {
		return nil, err
	}
	defer file.close()
	for _, offset := range offsets {
		part := &model.RecordingPart{}
		if err := file.frameAt(offset, part); err != nil {
			return nil, err
		}
		parts = append(parts, part)
	}
	return parts, nil
}

// delete takes the index last, since that is harmless alone.
func (s *segment) delete() error {
	s.writing.Lock()
	defer s.writing.Unlock()
	if err := os.Remove(s.path + segmentSuffix); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.file != nil {
		s.file.Close()
	}
	s.deleted, s.file, s.size, s.rows, s.parts = true, nil, 0, rows{}, nil
	_ = os.Remove(s.path + indexSuffix) // An open segment may have none.
	return nil
}

func nameOf(began time.Time, random uint32) string {
	return fmt.Sprintf("%012x-%08x", began.UnixMilli(), random)
}

// WriteSegment makes a segment in the folder of a node that is stopped, for a benchmark that needs a large archive.
func WriteSegment(dir string, began time.Time, blocks []*model.RecordingBlock) error {
	var frames []byte
	for _, b := range blocks {
		frames = appendFrame(frames, b)
	}
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return err
	}
	return os.WriteFile(filepath.Join(dir, nameOf(began, 0)+segmentSuffix), frames, 0o600)
}
