package node

import (
	"context"
	"errors"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"holdfast/cluster"
	"holdfast/internal/directory"
	"holdfast/internal/model"
	"holdfast/internal/node/isolation"
	"holdfast/internal/platform/wake"
)

// Without a quorum, each node writes registrations, affiliations and locations to its own overlay of the directory, and
// passes them to the nodes that it still reaches. Each of those merges all that it has, so none depends on another's return.

const (
	overlayTable = "directory"
	// entriesAtOnce keeps a message well within the link's limit of 1 MiB.
	entriesAtOnce = 50
	mergeTimeout  = 5 * time.Second
)

type overlayKeeper struct {
	mu        sync.Mutex // Keeps the log in the order of the overlay's changes.
	isMerging atomic.Bool
	told      map[string]uint64 // By node: the connection on which it has been sent the whole overlay.
}

// directoryStore is where the directory's writes go.
type directoryStore struct{ *Node }

func (s directoryStore) Version() int { return s.cluster.Version() }

// UpdateDirectory has a write wait while the quorum is gone and the node has yet to decide what to do about that.
func (s directoryStore) UpdateDirectory(ctx context.Context, expect, changes []cluster.Change) error {
	i := &s.isolator
	for {
		switch now := i.situation.Load(); {
		case now.steppedBack:
			return model.IsolationError(model.SteppedBackCause)
		case now.directoryLost, s.directory.IsInOverlay(changes):
			return i.writeOverlay(expect, changes)
		}
		err := s.cluster.UpdateDirectory(ctx, expect, changes)
		if !errors.Is(err, cluster.ErrNoQuorum) || !i.mayServe() || wake.Sleep(ctx, isolationPoll) != nil {
			return err
		}
	}
}

func (i *isolator) writeOverlay(expect, changes []cluster.Change) error {
	i.overlay.mu.Lock()
	entries, users, err := i.directory.WriteOverlay(expect, changes, time.Now().UnixMicro())
	records := encodeEntries(entries)
	awaitDisk := i.log.Write(overlayTable, records)
	i.overlay.mu.Unlock()
	if err != nil {
		return err
	}
	for _, m := range i.cluster.View().Members {
		if m.Alive && m.Name != i.cfg.Name {
			i.sendOverlay(m.Name, records)
		}
	}
	awaitDisk()
	i.usersChanged(users)
	i.wake.Raise()
	return nil
}

func encodeEntries(entries []*model.OverlayEntry) (records []cluster.Change) {
	for _, e := range entries {
		value, _ := e.MarshalVT() // The generated code has no failing path.
		records = append(records, cluster.Change{Key: e.Key, Value: value})
	}
	return records
}

func (i *isolator) sendOverlay(to string, records []cluster.Change) {
	for some := range slices.Chunk(records, entriesAtOnce) {
		envelope := &model.Envelope{}
		for _, r := range some {
			envelope.Overlay = append(envelope.Overlay, r.Value)
		}
		i.send(to, envelope)
	}
}

// receiveOverlay does not wait for the disk: the node that wrote the entries has.
func (i *isolator) receiveOverlay(encoded [][]byte) {
	var entries []*model.OverlayEntry
	for _, value := range encoded {
		e := &model.OverlayEntry{}
		if err := e.UnmarshalVT(value); err != nil {
			i.cfg.Logger.Error("cannot read a record that was written in isolation", "cause", err)
			continue
		}
		entries = append(entries, e)
	}
	i.overlay.mu.Lock()
	taken, users := i.directory.PutOverlay(entries)
	i.log.Write(overlayTable, encodeEntries(taken))
	i.overlay.mu.Unlock()
	i.usersChanged(users)
	i.wake.Raise()
}

func (i *isolator) loadOverlay() {
	var encoded [][]byte
	for _, r := range i.log.Records(overlayTable) {
		encoded = append(encoded, r.Value)
	}
	i.receiveOverlay(encoded)
}

func (i *isolator) reviewOverlay(ctx context.Context, view *cluster.View) {
	switch {
	case !i.directory.IsOverlaid():
		i.overlay.told = nil
	case i.situation.Load().directoryLost:
		i.tellNewcomers(view)
	case !isolation.IsServed(view.Directory):
	case !i.overlay.isMerging.Swap(true):
		i.workers.Go(func() {
			defer i.overlay.isMerging.Store(false)
			ctx, cancel := context.WithTimeout(ctx, mergeTimeout)
			defer cancel()
			_ = i.mergeOverlay(ctx) // The next review tries again.
		})
	}
}

func (i *isolator) tellNewcomers(view *cluster.View) {
	if i.overlay.told == nil {
		i.overlay.told = map[string]uint64{}
	}
	for _, m := range view.Members {
		if m.Alive && m.Name != i.cfg.Name && i.overlay.told[m.Name] != m.Connections {
			i.overlay.told[m.Name] = m.Connections
			i.sendOverlay(m.Name, encodeEntries(i.directory.OverlayEntries()))
		}
	}
}

func (i *isolator) mergeOverlay(ctx context.Context) error {
	if err := i.syncDirectory(ctx); err != nil {
		return err
	}
	for i.directory.IsOverlaid() && ctx.Err() == nil {
		keys, users, err := i.directory.MergeOverlay(ctx, i.cluster, time.Now().UnixMilli())
		if err != nil && !errors.Is(err, cluster.ErrConflict) {
			return err
		}
		i.forgetMerged(keys)
		i.usersChanged(users)
		if i.directory.IsAhead() { // The quorum has been lost again.
			break
		}
	}
	return nil
}

func (i *isolator) forgetMerged(keys []string) {
	i.overlay.mu.Lock()
	defer i.overlay.mu.Unlock()
	var gone []cluster.Change
	for _, key := range keys {
		if change := []cluster.Change{{Key: key}}; !i.directory.IsInOverlay(change) { // Else it has just been written again.
			gone = append(gone, change...)
		}
	}
	i.log.Write(overlayTable, gone)
}

// syncDirectory returns when readers of the directory see all that its leader has.
func (n *Node) syncDirectory(ctx context.Context) error {
	if err := n.cluster.SyncDirectory(ctx); err != nil {
		return err
	}
	if n.directory.Rejoin() {
		n.usersChanged([]string{directory.Everyone})
		n.nodesChanged() // That has every member looked at again, whose changes readers could not see until now.
	}
	return nil
}
