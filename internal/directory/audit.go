package directory

import (
	"context"
	"crypto/rand"
	"fmt"
	"maps"
	"time"

	"holdfast/cluster"
	"holdfast/internal/model"
)

// The directory's audit events are committed with the changes that they tell of. They
// wait here until the first shard has taken them into its trail.

// audited returns the change that records some events. Keys sort by time.
func audited(events ...*model.AuditEvent) cluster.Change {
	now := time.Now().UnixMilli()
	for _, e := range events {
		e.At = now
	}
	return change(fmt.Sprintf("%s%012x%s", auditKey, now, rand.Text()[:12]), &model.AuditChunk{Events: events})
}

// Unfiled returns the audit events that are waiting, by key.
func (d *Directory) Unfiled() map[string]*model.AuditChunk {
	d.mu.RLock()
	defer d.mu.RUnlock()
	return maps.Clone(d.unfiled)
}

// Filed deletes audit events that a shard has committed.
func (d *Directory) Filed(ctx context.Context, keys []string) error {
	changes := make([]cluster.Change, len(keys))
	for i, key := range keys {
		changes[i].Key = auditKey + key
	}
	return d.store.UpdateDirectory(ctx, nil, changes)
}
