package directory

import (
	"cmp"
	"iter"
	"maps"
	"slices"

	"holdfast/internal/model"
)

// scanStep is how many records a scan copies while it holds the lock: some microseconds' worth.
const scanStep = 256

// scan yields the records of a table, and holds the read lock only for a short step at a time. If it held the
// lock throughout, Apply would wait for it, and every later reader, such as a floor request, would wait behind Apply.
// The result is therefore not of one instant: a record that is added or deleted meanwhile may or may not be yielded.
func scan[V any](d *Directory, records *map[string]V) iter.Seq2[string, V] {
	return func(yield func(string, V) bool) {
		ids, values := make([]string, 0, scanStep), make([]V, 0, scanStep)
		flush := func() bool {
			for i, id := range ids {
				if !yield(id, values[i]) {
					return false
				}
			}
			ids, values = ids[:0], values[:0]
			return true
		}
		d.mu.RLock()
		for id, value := range *records { // Go lets a map change between the steps of a range over it.
			ids, values = append(ids, id), append(values, value)
			if len(ids) < scanStep {
				continue
			}
			d.mu.RUnlock()
			if !flush() {
				return
			}
			d.mu.RLock()
		}
		d.mu.RUnlock()
		flush()
	}
}

// AffiliatedToPartners returns the users who have chosen a partner's group, sorted.
// A shard's loop calls it, so it looks only at those who have chosen a group in a partner's domain.
func (d *Directory) AffiliatedToPartners() (users []string) {
	for user, a := range scan(d, &d.partnerAffiliations) {
		if slices.ContainsFunc(a.Groups, func(group string) bool { return d.Partner(group) != nil }) {
			users = append(users, user)
		}
	}
	slices.Sort(users)
	return slices.Compact(users)
}

// Locations returns every user's last report.
func (d *Directory) Locations() map[string]*model.Location {
	return maps.Collect(scan(d, &d.locations))
}

// BindingsAt returns the bindings that are valid at the Unix time, in milliseconds, and whose flows are at one
// place. That is a floating SIP address, or a node's name for its own address.
func (d *Directory) BindingsAt(edge string, now int64) (bindings []*model.Binding) {
	for _, r := range scan(d, &d.registrations) {
		for _, b := range r.Valid(now) {
			if cmp.Or(b.Flow.GetFloating(), b.Flow.GetEdge()) == edge {
				bindings = append(bindings, b)
			}
		}
	}
	return bindings
}

// Registered counts the users with a binding that is valid at the Unix time, in milliseconds.
func (d *Directory) Registered(now int64) (n int) {
	for _, r := range scan(d, &d.registrations) {
		if len(r.Valid(now)) > 0 {
			n++
		}
	}
	return n
}
