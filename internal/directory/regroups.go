package directory

import (
	"context"
	"crypto/rand"
	"errors"
	"maps"
	"slices"

	"holdfast/cluster"
	"holdfast/internal/call/regroup"
	"holdfast/internal/model"
	"holdfast/internal/operator/provision"
)

// A regroup is one record, so it is made in one commit and removed in one, whichever shards its groups are in.
// It is no part of the provisioning: an export leaves it out, and no apply touches it.

// keepRemoved is how long a removed regroup stays on record, in milliseconds. Its shards have wound it up long before.
const keepRemoved = 24 * 60 * model.Minute

type regroupTables struct {
	regroups decodedTable[*model.Regroup]
	// regroupRevision changes with every regroup, so that no two can take the same group.
	regroupRevision []byte

	// These two are made anew whenever a regroup changes, or a group that one uses.
	regroupGroups    map[string]*model.Group // By ID, with the removed ones.
	regroupOf        map[string]*model.Group // By the ID of each of its groups.
	regroupsAreStale bool
}

func (t *tables) isUsedByRegroup(group string) bool {
	for _, r := range t.regroups.records {
		if r.Id == group || r.PreconfiguredGroup == group || slices.Contains(r.Groups, group) {
			return true
		}
	}
	return false
}

// deriveRegroups appends Everyone to the changed users if it had anything to do.
func (t *tables) deriveRegroups(users []string) []string {
	if !t.regroupsAreStale {
		return users
	}
	old := t.regroupGroups
	t.regroupGroups, t.regroupOf, t.regroupsAreStale = map[string]*model.Group{}, map[string]*model.Group{}, false
	for id, r := range t.regroups.records {
		if t.groups.records[id] != nil {
			continue
		}
		g := old[id]
		if !g.IsRemoved() || g.Regroup != r { // A removed one has no calls, so it need not follow its groups.
			g = regroup.Derive(r, t.system, func(id string) *model.Group { return t.groups.records[id] })
		}
		t.regroupGroups[id] = g
		for _, constituent := range g.Constituents {
			if !g.IsRemoved() {
				t.regroupOf[constituent.Id] = g
			}
		}
	}
	ids := maps.Clone(t.regroupGroups)
	maps.Copy(ids, old)
	for _, id := range slices.Sorted(maps.Keys(ids)) {
		users = append(users, t.indexRegroupMembers(id, old[id], t.regroupGroups[id])...)
	}
	return append(users, Everyone)
}

// indexRegroupMembers returns the users who have joined the regroup or left it.
func (t *tables) indexRegroupMembers(id string, old, now *model.Group) (changed []string) {
	belongs := func(g *model.Group, user string) bool { return !g.IsRemoved() && g.HasMember(user) }
	if old == now {
		return nil
	}
	for _, user := range old.GetMembers() {
		if belongs(old, user) && !belongs(now, user) && !t.groups.records[id].HasMember(user) {
			t.memberships.remove(user, id)
			changed = append(changed, user)
		}
	}
	for _, user := range now.GetMembers() {
		if belongs(now, user) && !belongs(old, user) {
			t.memberships.add(user, id)
			changed = append(changed, user)
		}
	}
	return changed
}

// Regroup returns the group that a regroup stands for, even if it has been removed, or nil.
func (d *Directory) Regroup(id string) *model.Group { return d.read().regroupGroups[id] }

// RegroupOf returns the regroup that a group is in, or nil.
func (d *Directory) RegroupOf(group string) *model.Group { return d.read().regroupOf[group] }

// Regroups returns those that have not been removed, sorted.
func (d *Directory) Regroups() []*model.Group {
	return slices.DeleteFunc(sortedByID(d.read().regroupGroups), (*model.Group).IsRemoved)
}

// Regrouping makes or removes a regroup, with its audit event. A request that is repeated changes nothing, and succeeds.
// If it cannot be granted, the error is a *regroup.Error.
func (d *Directory) Regrouping(ctx context.Context, asked regroup.Request) error {
	if d.store.Version() < cluster.Version2 {
		return regroup.ErrTooEarly
	}
	for {
		tx := d.begin()
		tx.expect = []cluster.Change{{Key: revisionKey, Value: tx.tables.revision}, {Key: regroupRevisionKey, Value: tx.tables.regroupRevision}}
		view := &Directory{}
		view.current.Store(tx.tables)
		record, refusal := asked.Apply(view)
		if record != nil {
			tx.stageRegroup(record, asked)
		}
		// Even a refusal is committed, since only that shows that it rests on the latest records.
		err := tx.commit(ctx)
		if err == nil {
			return refusal
		}
		if !errors.Is(err, cluster.ErrConflict) {
			return err
		}
	}
}

func (tx *transaction) stageRegroup(record *model.Regroup, asked regroup.Request) {
	removed := slices.DeleteFunc(sortedByID(tx.tables.regroups.records), func(r *model.Regroup) bool { return r.RemovedAt == 0 })
	slices.SortStableFunc(removed, func(a, b *model.Regroup) int { return int(b.RemovedAt - a.RemovedAt) })
	for i, r := range removed {
		if i >= regroup.MaxRegroups || asked.At-r.RemovedAt > keepRemoved {
			tx.drafts[regroupKey+r.Id] = literal("")
		}
	}
	tx.drafts[regroupKey+record.Id], tx.drafts[regroupRevisionKey] = record, literal(rand.Text())
	tx.events = []*model.AuditEvent{asked.Event(record)}
}

// checkAgainstRegroups refuses to provision anything with the ID of a regroup, which would then reach nobody.
func (t *tables) checkAgainstRegroups(changes []provision.Change) error {
	for _, c := range changes {
		if g := t.regroupGroups[c.ID]; g != nil && !g.IsRemoved() {
			return &provision.Error{Faults: []provision.Fault{{Reason: c.ID + " is the ID of a regroup: remove that first, or choose another"}}}
		}
	}
	return nil
}
