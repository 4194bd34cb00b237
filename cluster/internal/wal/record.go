package wal

import (
	"bytes"
	"slices"

	"github.com/hashicorp/raft"

	"holdfast/cluster/internal/wire"
)

// A record is its kind, its group, and then:
const (
	recordEntry  = iota + 1 // index, term, type, data: the group's new last entry.
	recordMoved             // The same, for an entry copied out of an old segment.
	recordDelete            // from, to: these entries are gone.
	recordSpan              // first, last: these entries exist.
	recordValue             // key, value: Raft's term or vote.
)

func appendEntry(b []byte, kind, group uint64, e *raft.Log) []byte {
	return wire.AppendBytes(wire.AppendUints(b, kind, group, e.Index, e.Term, uint64(e.Type)), e.Data)
}

func appendRange(b []byte, kind, group, from, to uint64) []byte {
	return wire.AppendUints(b, kind, group, from, to)
}

func appendValue(b []byte, group uint64, key string, value []byte) []byte {
	return wire.AppendBytes(wire.AppendBytes(wire.AppendUints(b, recordValue, group), key), value)
}

// indexEntry says where an entry's data is, and holds the rest of the entry.
type indexEntry struct {
	segment        *segment
	offset         int64
	term           uint64
	size, checksum uint32
	kind           raft.LogType
}

// entryID names an entry of a group.
type entryID struct {
	group *Group
	index uint64
}

// read fills data, which has the entry's size. It needs no lock for as long as the segment is open.
func (p indexEntry) read(data []byte) error {
	if _, err := p.segment.file.ReadAt(data, p.offset); err != nil {
		return err
	}
	if checksum(data) != p.checksum {
		return damaged(p.segment, p.offset)
	}
	return nil
}

// weight is about what the entry takes on disk.
func (p indexEntry) weight() int64 { return int64(p.size) + 16 }

// replay brings the index up to date with the frame at the end of a segment.
func (l *Log) replay(s *segment, records []byte) error {
	s.end += headerSize + int64(len(records))
	r := wire.NewReader(records)
	for r.Len() > 0 {
		kind := r.Uint()
		g := l.group(r.Uint())
		switch kind {
		case recordEntry, recordMoved:
			index, p := r.Uint(), indexEntry{segment: s, term: r.Uint(), kind: raft.LogType(r.Uint())}
			data := r.Bytes()
			p.offset, p.size, p.checksum = s.end-int64(r.Len()+len(data)), uint32(len(data)), checksum(data)
			if kind == recordEntry {
				g.extend(index)
			}
			g.put(index, p)
		case recordDelete:
			g.remove(r.Uint(), r.Uint())
		case recordSpan:
			g.first, g.last = r.Uint(), r.Uint()
		case recordValue:
			key, value := r.Bytes(), r.Bytes()
			g.values[string(key)] = bytes.Clone(value)
		default:
			r.Fail()
		}
	}
	return r.Close()
}

// extend makes index the last. Raft leaves a gap only after a snapshot, which
// stands for all that came before.
func (g *Group) extend(index uint64) {
	if g.last == 0 || index != g.last+1 {
		g.remove(g.first, g.last)
		g.first = index
	}
	g.last = index
	if len(g.unsynced) > 0 && g.unsynced[0].Index == index {
		g.unsynced = slices.Delete(g.unsynced, 0, 1)
	}
}

func (g *Group) put(index uint64, p indexEntry) {
	g.forget(index)
	g.index[index] = p
	p.segment.live += p.weight()
	p.segment.entries = append(p.segment.entries, entryID{g, index})
}

func (g *Group) forget(index uint64) {
	if p, ok := g.index[index]; ok {
		p.segment.live -= p.weight()
		delete(g.index, index)
	}
}

// remove drops a prefix or a suffix of the entries.
func (g *Group) remove(from, to uint64) {
	if from > g.last || to < g.first {
		return
	}
	for index := range g.index {
		if from <= index && index <= to {
			g.forget(index)
		}
	}
	switch {
	case from <= g.first && to >= g.last:
		g.first, g.last = 0, 0
	case from <= g.first:
		g.first = to + 1
	default:
		g.last = from - 1
	}
}
