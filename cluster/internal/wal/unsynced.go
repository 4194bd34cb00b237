package wal

import (
	"context"
	"runtime"

	"github.com/hashicorp/raft"
)

// A leader may send entries to its followers while it is still writing them itself (Ongaro's dissertation, 10.2.1).
// Writes reach the disk in the order of the calls, so any later call that waits for the disk also waits for these entries.

// Append adds entries, and returns before they are on the disk. They can be read at once, and a crash may lose them until Sync returns.
func (g *Group) Append(entries []*raft.Log) error {
	l := g.log
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.err != nil {
		return l.err
	}
	if err := g.addPending(entries); err != nil {
		return err
	}
	for _, e := range entries {
		g.unsynced = append(g.unsynced, unsyncedEntry{raft.Log{Index: e.Index, Term: e.Term, Type: e.Type, Data: e.Data}, l.started + 1})
	}
	l.appended.Raise()
	return nil
}

// Sync returns when the entries that Append has added are on the disk, up to an index.
func (g *Group) Sync(index uint64) error {
	l := g.log
	l.mu.Lock()
	defer l.mu.Unlock()
	var write uint64
	for _, e := range g.unsynced {
		if e.Index <= index {
			write = e.write
		}
	}
	return l.awaitWrite(write)
}

// unsyncedEntry is an entry that is not in the index yet, and the number of the write that carries it.
type unsyncedEntry struct {
	raft.Log
	write uint64
}

// runSyncer writes what Append has added, unless another call does so first.
func (l *Log) runSyncer(ctx context.Context) {
	for {
		select {
		case <-ctx.Done():
			return
		case <-l.appended:
		}
		// The thread will wait for the disk. What is ready to run goes first: it sends these entries, or adds others to this write.
		runtime.Gosched()
		l.mu.Lock()
		if len(l.pending) > headerSize {
			_ = l.commit() // Sync and Health report a failure.
		}
		l.mu.Unlock()
	}
}
