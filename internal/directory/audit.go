package directory

import (
	"cmp"
	"context"
	"crypto/rand"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"holdfast/cluster"
	"holdfast/internal/directory/agency"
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

// changeKind is what the users of one such event have in common. Each agency then sees only its own named.
type changeKind struct{ action, oldAgency, newAgency string }

func (k changeKind) compare(other changeKind) int {
	return cmp.Or(cmp.Compare(k.action, other.action), cmp.Compare(k.oldAgency, other.oldAgency), cmp.Compare(k.newAgency, other.newAgency))
}

func eventsOf(changes []provision.Change, a Update) (events []*model.AuditEvent) {
	note := func(k changeKind, detail string, others ...string) *model.AuditEvent {
		e := &model.AuditEvent{Kind: model.AuditEvent_PROVISIONED, Operator: a.Operator, Detail: a.Means + ": " + detail, Others: others}
		e.Parties = agency.With(nil, k.oldAgency, k.newAgency, a.Agency)
		events = append(events, e)
		return e
	}
	inBulk := map[changeKind][]string{}
	for _, c := range changes {
		k := changeKind{action: c.Action}
		k.oldAgency, k.newAgency = c.Agencies()
		detail := strings.Join(append([]string{c.Action + " " + c.Kind + " " + c.ID}, c.Details...), "; ")
		switch now := c.New.(type) {
		case *model.User:
			if len(changes) > eventsInFull {
				inBulk[k] = append(inBulk[k], c.ID)
			} else {
				note(k, detail, c.ID)
			}
		case *model.Group:
			note(k, detail, turnover(c.Old.(*model.Group).GetMembers(), now.GetMembers())...).Group = c.ID
		case *model.Alias:
			note(k, detail, append(turnover(c.Old.(*model.Alias).GetUsers(), now.GetUsers()), c.ID)...)
		default:
			note(k, detail)
		}
	}
	for _, k := range slices.SortedFunc(maps.Keys(inBulk), changeKind.compare) {
		for users := range slices.Chunk(inBulk[k], eventsInFull) {
			note(k, fmt.Sprintf("%s %d users", k.action, len(users)), users...)
		}
	}
	return events
}

// turnover returns those who came, and those who went.
func turnover(old, now []string) []string {
	return append(provision.Missing(now, old), provision.Missing(old, now)...)
}
