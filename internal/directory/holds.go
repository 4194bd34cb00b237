package directory

import (
	"context"
	"errors"

	"holdfast/cluster"
	"holdfast/internal/model"
)

// RecordingHolds returns the holds on recordings, by name.
func (d *Directory) RecordingHolds() []*model.Hold { return sortedByID(d.read().holds.records) }

// AddHold stores a hold with the event that tells of it, and reports whether its name was free.
func (d *Directory) AddHold(ctx context.Context, h *model.Hold, e *model.AuditEvent) (added bool, _ error) {
	key := holdKey + h.Name
	err := d.store.UpdateDirectory(ctx, []cluster.Change{{Key: key}}, []cluster.Change{change(key, h), audited(e)})
	if errors.Is(err, cluster.ErrConflict) {
		return false, nil
	}
	return err == nil, err
}

// DeleteHold deletes a hold, and stores the event that tells of that.
func (d *Directory) DeleteHold(ctx context.Context, name string, e *model.AuditEvent) error {
	return d.store.UpdateDirectory(ctx, nil, []cluster.Change{{Key: holdKey + name}, audited(e)})
}

// Audit commits an event that goes with no change.
func (d *Directory) Audit(ctx context.Context, e *model.AuditEvent) error {
	return d.store.UpdateDirectory(ctx, nil, []cluster.Change{audited(e)})
}
