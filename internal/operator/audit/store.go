// Package audit keeps the audit trail in a node's files, and exports it.
//
// Every node has the whole trail: for each shard a run of segments, named by the number of
// their first event. A segment is frames of length, CRC-32C and one chunk.
package audit

import (
	"bufio"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"io/fs"
	"iter"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"time"

	"holdfast/internal/model"
)

const (
	// A segment is deleted whole, so these are the steps in which retention works.
	segmentSize = 8 << 20
	segmentTime = 24 * time.Hour

	frameHead = 8
	maxFrame  = 128 << 20
)

var (
	castagnoli = crc32.MakeTable(crc32.Castagnoli)
	errFrame   = errors.New("a frame is cut short, or its checksum is wrong")
)

// Retention limits the trail. Whatever is past either limit is deleted, the oldest first.
type Retention struct {
	Age  time.Duration
	Size int64 // Bytes.
}

// Store is safe for concurrent use.
type Store struct {
	dir       string
	retention Retention

	mu      sync.Mutex
	streams []*stream // By shard.
}

type stream struct {
	segments []segment // Oldest first. There is always one.
	next     uint64
}

type segment struct {
	path           string
	first          uint64
	size           int64
	began, written time.Time
	// hasIsolated says that it holds events from an isolation, which may be far older than those around them.
	hasIsolated bool
}

// markerPath is that of the empty file which says hasIsolated.
func (seg *segment) markerPath() string {
	return filepath.Join(filepath.Dir(seg.path), "isolated-"+filepath.Base(seg.path))
}

func isIsolated(e *model.AuditEvent) bool { return e.IsolatedOn != "" }

// Open reads or creates the directory, and cuts off what a crash left half written.
func Open(dir string, shards int, retention Retention) (*Store, error) {
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return nil, err
	}
	s := &Store{dir: dir, retention: retention}
	for shard := range shards {
		st, err := s.openStream(shard)
		if err != nil {
			return nil, fmt.Errorf("the audit trail in %s: %w", dir, err)
		}
		s.streams = append(s.streams, st)
	}
	return s, nil
}

func (s *Store) openStream(shard int) (*stream, error) {
	entries, err := os.ReadDir(s.dir) // Sorted by name, and so by number.
	if err != nil {
		return nil, err
	}
	st := &stream{}
	for _, entry := range entries {
		var of int
		var first uint64
		if _, err := fmt.Sscanf(entry.Name(), nameFormat, &of, &first); err != nil || of != shard {
			continue
		}
		info, err := entry.Info()
		if err != nil {
			return nil, err
		}
		seg := segment{path: filepath.Join(s.dir, entry.Name()), first: first, size: info.Size(), began: info.ModTime(), written: info.ModTime()}
		_, err = os.Stat(seg.markerPath())
		seg.hasIsolated = err == nil
		st.segments = append(st.segments, seg)
	}
	if len(st.segments) == 0 {
		return st, s.roll(shard, st)
	}
	last := &st.segments[len(st.segments)-1]
	whole, err := last.read(func(c *model.AuditChunk) bool { st.next = c.End(); return true })
	if errors.Is(err, errFrame) { // What follows is fetched from the other nodes again.
		last.size, err = whole, os.Truncate(last.path, whole)
	}
	st.next = max(st.next, last.first)
	return st, err
}

const nameFormat = "%04d-%016x.log"

// roll starts a segment. An empty one still tells the next number.
func (s *Store) roll(shard int, st *stream) error {
	path, now := filepath.Join(s.dir, fmt.Sprintf(nameFormat, shard, st.next)), time.Now()
	if err := s.create(path); err != nil {
		return err
	}
	st.segments = append(st.segments, segment{path: path, first: st.next, began: now, written: now})
	return nil
}

// create makes an empty file that outlasts a power cut.
func (s *Store) create(path string) error {
	if err := os.WriteFile(path, nil, 0o600); err != nil {
		return err
	}
	dir, err := os.Open(s.dir)
	if err != nil {
		return err
	}
	return errors.Join(dir.Sync(), dir.Close())
}

// Next returns the number of the first event of a shard that is not on disk.
func (s *Store) Next(shard int) uint64 {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.streams[shard].next
}

// Shards returns the number of shards.
func (s *Store) Shards() int { return len(s.streams) }

// FirstSince returns a number of a shard before which no event is as late as a time.
func (s *Store) FirstSince(shard int, at time.Time) uint64 {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, seg := range s.streams[shard].segments {
		if !seg.written.Before(at.Add(-maxTimeSkew)) {
			return seg.first
		}
	}
	return s.streams[shard].next
}

// Append returns when the chunks are on disk. It passes over those that it has.
func (s *Store) Append(shard int, chunks []*model.AuditChunk) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	st := s.streams[shard]
	var frames []byte
	next, hasIsolated := st.next, false
	for _, c := range chunks {
		if c.First >= next {
			data, _ := c.MarshalVT() // The generated code has no failing path.
			frames = binary.BigEndian.AppendUint32(binary.BigEndian.AppendUint32(frames, uint32(len(data))), crc32.Checksum(data, castagnoli))
			frames, next = append(frames, data...), c.End()
			hasIsolated = hasIsolated || slices.ContainsFunc(c.Events, isIsolated)
		}
	}
	if frames == nil {
		return nil
	}
	if last := st.segments[len(st.segments)-1]; last.size >= segmentSize || last.size > 0 && time.Since(last.began) > segmentTime {
		if err := s.roll(shard, st); err != nil {
			return err
		}
	}
	last := &st.segments[len(st.segments)-1]
	if hasIsolated && !last.hasIsolated {
		if err := s.create(last.markerPath()); err != nil {
			return err
		}
		last.hasIsolated = true
	}
	file, err := os.OpenFile(last.path, os.O_WRONLY, 0)
	if err != nil {
		return err
	}
	_, err = file.WriteAt(frames, last.size) // Over whatever a failed write left.
	err = errors.Join(err, file.Sync(), file.Close())
	if err == nil {
		last.size, last.written, st.next = last.size+int64(len(frames)), time.Now(), next
	}
	return err
}

// Expire applies the retention limits.
func (s *Store) Expire(now time.Time) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	for {
		var size int64
		shard := -1
		for i, st := range s.streams {
			for _, seg := range st.segments {
				size += seg.size
			}
			oldest := st.segments[0]
			if (oldest.size > 0 || len(st.segments) > 1) && (shard < 0 || oldest.written.Before(s.streams[shard].segments[0].written)) {
				shard = i
			}
		}
		if shard < 0 {
			return nil
		}
		st := s.streams[shard]
		if size <= s.retention.Size && now.Sub(st.segments[0].written) <= s.retention.Age {
			return nil
		}
		if len(st.segments) == 1 {
			if err := s.roll(shard, st); err != nil {
				return err
			}
		}
		for _, path := range [...]string{st.segments[0].markerPath(), st.segments[0].path} {
			if err := os.Remove(path); err != nil && !errors.Is(err, fs.ErrNotExist) {
				return err
			}
		}
		st.segments = slices.Delete(st.segments, 0, 1)
	}
}

// Chunks yields a shard's chunks from the one with a number on, less some of those written before since.
func (s *Store) Chunks(shard int, from uint64, since time.Time) iter.Seq2[*model.AuditChunk, error] {
	return s.chunksIn(shard, from, func(seg *segment) bool { return !seg.written.Before(since) })
}

func (s *Store) chunksIn(shard int, from uint64, isWanted func(*segment) bool) iter.Seq2[*model.AuditChunk, error] {
	s.mu.Lock()
	segments := slices.Clone(s.streams[shard].segments)
	s.mu.Unlock()
	return func(yield func(*model.AuditChunk, error) bool) {
		for i, seg := range segments {
			if i+1 < len(segments) && segments[i+1].first <= from || !isWanted(&seg) {
				continue
			}
			wanted := true
			_, err := seg.read(func(c *model.AuditChunk) bool {
				wanted = c.End() <= from || yield(c, nil)
				return wanted
			})
			if err != nil && !errors.Is(err, fs.ErrNotExist) { // Else it has expired meanwhile.
				wanted = yield(nil, fmt.Errorf("%s: %w", seg.path, err))
			}
			if !wanted {
				return
			}
		}
	}
}

// read returns the size of the whole frames that it has read.
func (seg *segment) read(each func(*model.AuditChunk) bool) (whole int64, _ error) {
	file, err := os.Open(seg.path)
	if err != nil {
		return 0, err
	}
	defer file.Close()
	return readFrames(bufio.NewReader(file), seg.size, each)
}

func readFrames(r io.Reader, size int64, each func(*model.AuditChunk) bool) (whole int64, _ error) {
	var data []byte
	for head := make([]byte, frameHead); whole < size; {
		if size-whole < frameHead {
			return whole, errFrame
		}
		if _, err := io.ReadFull(r, head); err != nil {
			return whole, err
		}
		length := int64(binary.BigEndian.Uint32(head))
		if length == 0 || length > min(maxFrame, size-whole-frameHead) {
			return whole, errFrame
		}
		data = slices.Grow(data[:0], int(length))[:length]
		if _, err := io.ReadFull(r, data); err != nil {
			return whole, err
		}
		var c model.AuditChunk
		if crc32.Checksum(data, castagnoli) != binary.BigEndian.Uint32(head[4:]) || c.UnmarshalVT(data) != nil {
			return whole, errFrame
		}
		whole += frameHead + length
		if !each(&c) {
			break
		}
	}
	return whole, nil
}
