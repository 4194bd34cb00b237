package wal

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"fmt"

	"github.com/hashicorp/raft"
)

// Raft reads each entry back soon after storing it, to send or to apply it. A follower may be a whole RPC behind.
const (
	recentEntries = 64
	maxRecentSize = 64 << 10
)

// Group is one Raft group's LogStore and StableStore. It keeps neither an
// entry's extensions nor its time of appending.
type Group struct {
	log *Log
	id  uint64

	// The log's mutex guards these.
	first, last uint64 // Both zero when there is no entry.
	index       map[uint64]indexEntry
	values      map[string][]byte
	recent      [recentEntries]raft.Log
	unsynced    []unsyncedEntry // They follow last.
}

var (
	_ raft.LogStore          = (*Group)(nil)
	_ raft.MonotonicLogStore = (*Group)(nil)
	_ raft.StableStore       = (*Group)(nil)
)

// IsMonotonic makes Raft drop the old entries when it installs a snapshot.
func (g *Group) IsMonotonic() bool { return true }

// Span returns the first and the last index, or zeros.
func (g *Group) Span() (first, last uint64) {
	g.log.mu.Lock()
	defer g.log.mu.Unlock()
	if len(g.unsynced) > 0 {
		return cmp.Or(g.first, g.unsynced[0].Index), g.unsynced[len(g.unsynced)-1].Index
	}
	return g.first, g.last
}

// Last returns the term and index of the last entry, or zeros.
func (g *Group) Last() (term, index uint64) {
	g.log.mu.Lock()
	defer g.log.mu.Unlock()
	return g.lastEntry()
}

func (g *Group) lastEntry() (term, index uint64) {
	if len(g.unsynced) > 0 {
		last := &g.unsynced[len(g.unsynced)-1]
		return last.Term, last.Index
	}
	return g.index[g.last].term, g.last
}

// FirstIndex implements raft.LogStore.
func (g *Group) FirstIndex() (uint64, error) {
	first, _ := g.Span()
	return first, nil
}

// LastIndex implements raft.LogStore.
func (g *Group) LastIndex() (uint64, error) {
	_, last := g.Span()
	return last, nil
}

// GetLog implements raft.LogStore.
func (g *Group) GetLog(index uint64, entry *raft.Log) error {
	g.log.mu.Lock()
	defer g.log.mu.Unlock()
	return g.read(index, entry)
}

func (g *Group) read(index uint64, entry *raft.Log) error {
	for i := range g.unsynced {
		if g.unsynced[i].Index == index {
			*entry = g.unsynced[i].Log
			return nil
		}
	}
	p, ok := g.index[index]
	if !ok {
		return raft.ErrLogNotFound
	}
	if recent := &g.recent[index%recentEntries]; recent.Index == index && recent.Term == p.term {
		*entry = *recent
		return nil
	}
	data := make([]byte, p.size)
	if err := p.read(data); err != nil {
		return err
	}
	*entry = raft.Log{Index: index, Term: p.term, Type: p.kind, Data: data}
	return nil
}

// StoreLog implements raft.LogStore.
func (g *Group) StoreLog(entry *raft.Log) error { return g.StoreLogs([]*raft.Log{entry}) }

// StoreLogs returns when the entries are on the disk.
func (g *Group) StoreLogs(entries []*raft.Log) error {
	if len(entries) == 0 {
		return nil
	}
	l := g.log
	l.mu.Lock()
	defer l.mu.Unlock()
	if err := g.addPending(entries); err != nil {
		return err
	}
	return l.commit()
}

// addPending puts entries into the next write. The caller holds the log's mutex.
func (g *Group) addPending(entries []*raft.Log) error {
	l := g.log
	if _, last := g.lastEntry(); len(entries) > 0 && entries[0].Index <= last {
		return fmt.Errorf("entry %d would overwrite a log that ends at %d", entries[0].Index, last)
	}
	for _, e := range entries {
		l.pending = appendEntry(l.pending, recordEntry, g.id, e)
		recent := &g.recent[e.Index%recentEntries]
		*recent = raft.Log{}
		if len(e.Data) <= maxRecentSize {
			*recent = raft.Log{Index: e.Index, Term: e.Term, Type: e.Type, Data: e.Data}
		}
	}
	return nil
}

// DeleteRange drops a prefix or a suffix of the entries.
func (g *Group) DeleteRange(from, to uint64) error {
	l := g.log
	l.mu.Lock()
	defer l.mu.Unlock()
	if from > g.first && to < g.last {
		return fmt.Errorf("entries %d to %d are in the middle of the log", from, to)
	}
	defer l.compactorWake.Raise()
	l.pending = appendRange(l.pending, recordDelete, g.id, from, to)
	return l.commit()
}

// Set returns when the value is on the disk.
func (g *Group) Set(key, value []byte) error {
	l := g.log
	l.mu.Lock()
	defer l.mu.Unlock()
	if bytes.Equal(g.values[string(key)], value) {
		return nil
	}
	l.pending = appendValue(l.pending, g.id, string(key), value)
	return l.commit()
}

// Get returns nil for a key that was never set.
func (g *Group) Get(key []byte) ([]byte, error) {
	g.log.mu.Lock()
	defer g.log.mu.Unlock()
	return g.values[string(key)], nil
}

// SetUint64 implements raft.StableStore.
func (g *Group) SetUint64(key []byte, value uint64) error {
	return g.Set(key, binary.AppendUvarint(nil, value))
}

// GetUint64 returns zero for a key that was never set.
func (g *Group) GetUint64(key []byte) (uint64, error) {
	b, err := g.Get(key)
	value, _ := binary.Uvarint(b)
	return value, err
}
