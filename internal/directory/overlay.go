package directory

import (
	"bytes"
	"context"
	"maps"
	"slices"

	"holdfast/cluster"
	"holdfast/internal/model"
)

// Without a quorum, registrations, affiliations and locations are written to an overlay. Readers see it on top of the replica's
// records, which it never changes. Its entries leave it one by one, as they are merged into the replicated directory.

// mergedAtOnce bounds the entries of one commit.
const mergedAtOnce = 500

var (
	errAliasesFixed = model.IsolationError("the directory has no quorum, so no functional alias can change hands")
	errFixed        = model.IsolationError("the directory has no quorum")
)

// overlay is guarded by Directory.writing.
type overlay struct {
	replica *tables // Only what is committed.
	entries map[string]*model.OverlayEntry
}

// IsOverlaid reports whether readers see anything but the replica's records.
func (d *Directory) IsOverlaid() bool { return d.overlaid.Load() }

// IsAhead reports whether readers see the changes that were given to ReadAhead.
func (d *Directory) IsAhead() bool { return d.ahead.Load() }

// writeOverlaid is write with an overlay, which lasts for as long as it is needed.
func (d *Directory) writeOverlaid(change func(o *overlay, next *tables)) {
	d.write(func(next *tables) {
		if d.overlay == nil {
			d.overlay = &overlay{replica: d.read(), entries: map[string]*model.OverlayEntry{}}
		}
		change(d.overlay, next)
		if len(d.overlay.entries) == 0 && !d.ahead.Load() {
			*next, d.overlay = *d.overlay.replica, nil
		}
		d.overlaid.Store(d.overlay != nil)
	})
}

// apply is tables.apply for committed changes. While readers are ahead, those would only take them back in time.
func (o *overlay) apply(next *tables, changes []cluster.Change, reset, ahead bool) (users []string, err error) {
	replica := *o.replica
	if reset {
		replica = *newTables()
	}
	users, err = replica.apply(changes)
	replica.seal()
	o.replica = &replica
	switch {
	case ahead:
	case reset:
		o.showOnReplica(next, nil)
	default:
		_, _ = next.apply(o.uncovered(changes)) // The replica has reported any fault.
	}
	return users, err
}

func (o *overlay) uncovered(changes []cluster.Change) []cluster.Change {
	return slices.DeleteFunc(slices.Clone(changes), func(c cluster.Change) bool { return o.entries[c.Key] != nil })
}

func (o *overlay) showOnReplica(next *tables, unapplied []cluster.Change) {
	*next = *o.replica
	changes := slices.Clone(unapplied)
	for _, key := range slices.Sorted(maps.Keys(o.entries)) {
		changes = append(changes, changeOf(o.entries[key]))
	}
	_, _ = next.apply(changes) // A record that cannot be read counts as absent, and Err says so.
}

func changeOf(e *model.OverlayEntry) cluster.Change {
	if len(e.Value) == 0 {
		return cluster.Change{Key: e.Key}
	}
	return cluster.Change{Key: e.Key, Value: e.Value}
}

// ReadAhead shows readers the end of this node's log, which is not known to be committed, until Rejoin is called.
// A user who was disabled just before the quorum was lost, or before a power cut, thus stays shut out.
func (d *Directory) ReadAhead(unapplied []cluster.Change) {
	if len(unapplied) == 0 {
		return
	}
	d.writeOverlaid(func(o *overlay, next *tables) {
		d.ahead.Store(true)
		o.showOnReplica(next, unapplied)
	})
}

// Rejoin ends ReadAhead, once the replica has caught up. It reports whether there was anything to end.
func (d *Directory) Rejoin() (wasAhead bool) {
	if !d.ahead.Load() {
		return false
	}
	d.writeOverlaid(func(o *overlay, next *tables) {
		d.ahead.Store(false)
		o.showOnReplica(next, nil)
	})
	return true
}

// overlayValue returns a record's bytes, or false if it is of a kind that cannot be in the overlay.
func (t *tables) overlayValue(key string) (value []byte, mayBeOverlaid bool) {
	var stored string
	switch kind, id := splitKey(key); kind {
	case registrationKey:
		stored = t.registrations.stored.Get(id)
	case affiliationKey:
		stored = t.affiliations.stored.Get(id)
	case locationKey:
		stored = t.locations.stored.Get(id)
	default:
		return nil, false
	}
	if stored == "" {
		return nil, true
	}
	return []byte(stored), true
}

// IsInOverlay reports whether an update changes only records that are in the overlay, or may go there, and at least one that is.
// Such an update cannot go to the replicated directory, which has other bytes than it expects.
func (d *Directory) IsInOverlay(changes []cluster.Change) (found bool) {
	if !d.overlaid.Load() {
		return false
	}
	d.writing.Lock()
	defer d.writing.Unlock()
	for _, c := range changes {
		if _, mayBeOverlaid := d.read().overlayValue(c.Key); !mayBeOverlaid || d.overlay == nil {
			return false
		}
		found = found || d.overlay.entries[c.Key] != nil
	}
	return found
}

// WriteOverlay is Store.UpdateDirectory for the overlay. It returns the new entries, and the users whom they concern.
// now is Unix time in microseconds.
func (d *Directory) WriteOverlay(expect, changes []cluster.Change, now int64) (entries []*model.OverlayEntry, users []string, err error) {
	d.writeOverlaid(func(o *overlay, next *tables) {
		err = next.checkOverlayWrite(expect, changes)
		if err != nil {
			return
		}
		for _, c := range changes {
			old, _ := next.overlayValue(c.Key)
			if bytes.Equal(old, c.Value) {
				continue
			}
			e := &model.OverlayEntry{Key: c.Key, Base: old, Value: c.Value, At: now}
			if earlier := o.entries[c.Key]; earlier != nil {
				e.Base, e.At = earlier.Base, max(now, earlier.At+1)
			}
			o.entries[c.Key], entries = e, append(entries, e)
		}
		users, err = next.apply(changes)
	})
	return entries, users, err
}

func (t *tables) checkOverlayWrite(expect, changes []cluster.Change) error {
	for _, c := range changes {
		if _, mayBeOverlaid := t.overlayValue(c.Key); !mayBeOverlaid {
			if slices.ContainsFunc(changes, func(c cluster.Change) bool { return c.Key[:1] == activationKey }) {
				return errAliasesFixed
			}
			return errFixed
		}
	}
	for _, e := range expect {
		if value, _ := t.overlayValue(e.Key); !bytes.Equal(value, e.Value) {
			return cluster.ErrConflict
		}
	}
	return nil
}

// PutOverlay takes in entries from another node, or from this one's disk. It returns those that were news, and the users whom they concern.
func (d *Directory) PutOverlay(entries []*model.OverlayEntry) (taken []*model.OverlayEntry, users []string) {
	d.writeOverlaid(func(o *overlay, next *tables) {
		var changes []cluster.Change
		for _, e := range entries {
			if _, mayBeOverlaid := next.overlayValue(e.Key); mayBeOverlaid && e.At > o.entries[e.Key].GetAt() {
				o.entries[e.Key], taken, changes = e, append(taken, e), append(changes, changeOf(e))
			}
		}
		users, _ = next.apply(changes) // A record that cannot be read counts as absent.
	})
	return taken, users
}

// OverlayEntries returns them all. They are shared: never change one.
func (d *Directory) OverlayEntries() []*model.OverlayEntry {
	d.writing.Lock()
	defer d.writing.Unlock()
	if d.overlay == nil {
		return nil
	}
	return slices.Collect(maps.Values(d.overlay.entries))
}

// MergeOverlay commits some of the overlay to the replicated directory, through the store. It returns the keys that have
// left the overlay, and the users whom that concerns. now is Unix time in milliseconds. The replica must be up to date.
func (d *Directory) MergeOverlay(ctx context.Context, replicated Store, now int64) (keys, users []string, _ error) {
	entries, replica := d.nextToMerge()
	var expect, changes []cluster.Change
	for _, e := range entries {
		committed, _ := replica.overlayValue(e.Key)
		expect = append(expect, cluster.Change{Key: e.Key, Value: committed})
		if merged := mergeEntry(e, committed, now); !bytes.Equal(merged.Value, committed) {
			changes = append(changes, merged)
		}
	}
	if len(changes) > 0 {
		if err := replicated.UpdateDirectory(ctx, expect, changes); err != nil {
			return nil, nil, err
		}
	}
	d.writeOverlaid(func(o *overlay, next *tables) {
		var uncovered []cluster.Change
		for _, e := range entries {
			if o.entries[e.Key] == e { // Else it has been written again since.
				delete(o.entries, e.Key)
				committed, _ := o.replica.overlayValue(e.Key)
				keys, uncovered = append(keys, e.Key), append(uncovered, cluster.Change{Key: e.Key, Value: committed})
			}
		}
		users, _ = next.apply(uncovered) // The replica has reported any fault.
	})
	return keys, users, nil
}

func (d *Directory) nextToMerge() (entries []*model.OverlayEntry, replica *tables) {
	d.writing.Lock()
	defer d.writing.Unlock()
	if d.overlay == nil {
		return nil, nil
	}
	for _, e := range d.overlay.entries {
		if len(entries) == mergedAtOnce {
			break
		}
		entries = append(entries, e)
	}
	return entries, d.overlay.replica
}
