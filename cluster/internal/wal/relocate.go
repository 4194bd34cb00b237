package wal

import (
	"context"
	"slices"
	"time"

	"github.com/hashicorp/raft"
)

// moveStep is about how many bytes of entries are copied in one write, for which every commit of the node must wait.
const moveStep = 256 << 10

// mover is the memory of one step, which the next uses again. Only the compactor may use it.
type mover struct {
	entries []movedEntry
	data    []byte // That of the entries, one after the other.
	frame   []byte
}

// movedEntry is an entry, and where it was when the step began.
type movedEntry struct {
	entryID
	from indexEntry
}

// relocate copies a segment's live entries to the head of the log. Otherwise the few entries
// of an idle group would keep every later segment alive. The caller holds mu, but not the writer lock.
func (l *Log) relocate(ctx context.Context, s *segment) error {
	for left := s.entries; s.live > 0; {
		began := time.Now()
		left = l.mover.choose(s, left)
		if err := l.unlocked(l.mover.read); err != nil {
			return l.fail(err)
		}
		if err := l.withWriterLock(l.writeMoved); err != nil {
			return err
		}
		if err := l.rest(ctx, began); err != nil {
			return err
		}
	}
	return nil
}

// choose takes the next step's entries from those of a segment, and returns the ones that it has not looked at.
func (m *mover) choose(s *segment, candidates []entryID) (left []entryID) {
	m.entries = m.entries[:0]
	var size int
	for ; len(candidates) > 0 && size < moveStep; candidates = candidates[1:] {
		id := candidates[0]
		if p := id.group.index[id.index]; p.segment == s {
			m.entries = append(m.entries, movedEntry{id, p})
			size += int(p.size)
		}
	}
	m.data = slices.Grow(m.data[:0], size)[:size]
	return candidates
}

func (m *mover) read() error {
	data := m.data
	for _, e := range m.entries {
		if err := e.from.read(data[:e.from.size]); err != nil {
			return err
		}
		data = data[e.from.size:]
	}
	return nil
}

// writeMoved leaves out an entry that was deleted or replaced while it was being read, because its copy would bring it back.
func (l *Log) writeMoved() error {
	m := &l.mover
	m.frame = newFrame(m.frame)
	data := m.data
	for _, e := range m.entries {
		entry := raft.Log{Index: e.index, Term: e.from.term, Type: e.from.kind, Data: data[:e.from.size]}
		data = data[e.from.size:]
		if e.group.index[e.index] == e.from {
			m.frame = appendEntry(m.frame, recordMoved, e.group.id, &entry)
		}
	}
	if len(m.frame) == headerSize {
		return nil
	}
	l.copyAllowance = max(l.copyAllowance-int64(len(m.frame)), -l.segmentSize)
	return l.write(m.frame)
}
