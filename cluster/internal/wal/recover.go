package wal

import (
	"errors"
	"fmt"
	"os"
)

// ErrDamaged says that the log has lost something that it once made durable.
var ErrDamaged = errors.New("the log is damaged")

func damaged(s *segment, offset int64) error {
	return fmt.Errorf("%w: %s cannot be read at byte %d", ErrDamaged, s.file.Name(), offset)
}

// recover rebuilds the index, and makes the last segment ready for writing.
func (l *Log) recover() error {
	numbers, err := l.listSegments()
	if err != nil {
		return err
	}
	for i, number := range numbers {
		if i > 0 && number != numbers[i-1]+1 {
			return fmt.Errorf("%w: %s is missing", ErrDamaged, segmentPath(l.dir, numbers[i-1]+1))
		}
		if err := l.readSegment(number, i == len(numbers)-1); err != nil {
			return err
		}
	}
	for _, g := range l.groups {
		if g.last != 0 && uint64(len(g.index)) != g.last-g.first+1 {
			return fmt.Errorf("%w: %s lacks some of entries %d to %d of group %d", ErrDamaged, l.dir, g.first, g.last, g.id)
		}
	}
	if len(numbers) == 0 {
		first, err := createSegment(l.dir, firstNumber(), false)
		if err != nil {
			return err
		}
		l.segments = append(l.segments, first)
	}

	head := l.head()
	if err := head.file.Truncate(head.end); err != nil {
		return err
	}
	if err := preallocate(head.file, head.end, l.segmentSize); err != nil {
		return err
	}
	if head.end > 0 {
		return nil
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.withWriterLock(l.checkpoint) // A crash came between the segment and its first frame.
}

func (l *Log) listSegments() ([]uint64, error) {
	if err := os.MkdirAll(l.dir, 0o700); err != nil {
		return nil, err
	}
	files, err := os.ReadDir(l.dir)
	var numbers []uint64
	for _, file := range files {
		var number uint64
		if _, err := fmt.Sscanf(file.Name(), segmentPattern, &number); err == nil && file.Name() == fmt.Sprintf(segmentPattern, number) {
			numbers = append(numbers, number)
		}
	}
	return numbers, err
}

func (l *Log) readSegment(number uint64, isLast bool) error {
	file, err := os.OpenFile(segmentPath(l.dir, number), os.O_RDWR, 0)
	if err != nil {
		return err
	}
	s := &segment{number: number, file: file}
	l.segments = append(l.segments, s)
	content, err := os.ReadFile(file.Name())
	if err != nil {
		return err
	}
	for records := s.frameAt(content, 0); records != nil; records = s.frameAt(content, s.end) {
		start := s.end
		if err := l.replay(s, records); err != nil {
			return damaged(s, start)
		}
	}
	if !isLast && (s.end < int64(len(content)) || s.end < l.segmentSize) {
		return damaged(s, s.end)
	}
	// A write begins only when the one before is durable. So a bad frame with
	// a good one after it was not torn by a crash: it was whole once.
	for offset := s.end + 1; offset < int64(len(content)); offset++ {
		if s.frameAt(content, offset) != nil {
			return damaged(s, s.end)
		}
	}
	return nil
}
