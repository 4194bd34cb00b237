package directory

import (
	"context"
	"crypto/rand"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"holdfast/cluster"
	"holdfast/internal/model"
	"holdfast/internal/operator/provision"
)

// The directory's audit events are committed with the changes that they tell of. They
// wait here until the first shard has taken them into its audit log.

// audited returns the change that records some events. Keys sort by time.
func audited(events ...*model.AuditEvent) cluster.Change {
	now := time.Now().UnixMilli()
	for _, e := range events {
		e.At = now
	}
	return change(fmt.Sprintf("%s%012x%s", auditKey, now, rand.Text()[:12]), &model.AuditChunk{Events: events})
}

// PendingAudit returns the audit events that are waiting, by key.
func (d *Directory) PendingAudit() map[string]*model.AuditChunk {
	return maps.Clone(d.read().pendingAudit.records)
}

// HasPendingAudit reports whether any are waiting.
func (d *Directory) HasPendingAudit() bool { return len(d.read().pendingAudit.records) > 0 }

// DeletePendingAudit deletes audit events that a shard has committed.
func (d *Directory) DeletePendingAudit(ctx context.Context, keys []string) error {
	changes := make([]cluster.Change, len(keys))
	for i, key := range keys {
		changes[i].Key = auditKey + key
	}
	return d.store.UpdateDirectory(ctx, nil, changes)
}

// eventsInFull is how many users one Update may change and still have an audit event for each.
// Past it, one event names that many.
const eventsInFull = 1000

func eventsOf(changes []provision.Change, a Update) (events []*model.AuditEvent) {
	note := func(detail string, others ...string) *model.AuditEvent {
		e := &model.AuditEvent{Kind: model.AuditEvent_PROVISIONED, Operator: a.Operator, Detail: a.Means + ": " + detail, Others: others}
		events = append(events, e)
		return e
	}
	inBulk := map[string][]string{}
	for _, c := range changes {
		detail := strings.Join(append([]string{c.Action + " " + c.Kind + " " + c.ID}, c.Details...), "; ")
		switch now := c.New.(type) {
		case *model.User:
			if len(changes) > eventsInFull {
				inBulk[c.Action] = append(inBulk[c.Action], c.ID)
			} else {
				note(detail, c.ID)
			}
		case *model.Group:
			note(detail, turnover(c.Old.(*model.Group).GetMembers(), now.GetMembers())...).Group = c.ID
		case *model.Alias:
			note(detail, append(turnover(c.Old.(*model.Alias).GetUsers(), now.GetUsers()), c.ID)...)
		default:
			note(detail)
		}
	}
	for _, action := range slices.Sorted(maps.Keys(inBulk)) {
		for users := range slices.Chunk(inBulk[action], eventsInFull) {
			note(fmt.Sprintf("%s %d users", action, len(users)), users...)
		}
	}
	return events
}

// turnover returns those who came, and those who went.
func turnover(old, now []string) []string {
	return append(provision.Missing(now, old), provision.Missing(old, now)...)
}
