package directory

import (
	"cmp"
	"slices"

	"holdfast/cluster"
	"holdfast/internal/model"
)

// What becomes of a record that was written in isolation, and perhaps by a majority too. The newer word wins.
// Several nodes may merge the same entry, and one may do so long after, so a second merge must change nothing.

// mergeEntry returns the record that replaces the committed one. A record that cannot be read counts as absent.
func mergeEntry(e *model.OverlayEntry, committed []byte, now int64) cluster.Change {
	switch kind, _ := splitKey(e.Key); kind {
	case registrationKey:
		base, _ := decode[model.Registration](e.Base)
		ours, _ := decode[model.Registration](e.Value)
		theirs, _ := decode[model.Registration](committed)
		return change(e.Key, mergeRegistration(base, ours, theirs, now))
	case affiliationKey:
		ours, _ := decode[model.Affiliation](e.Value)
		theirs, _ := decode[model.Affiliation](committed)
		if ours.GetChangedAt() > theirs.GetChangedAt() {
			ours.Version = max(ours.Version, theirs.GetVersion()+1) // Calls and subscriptions rely on it to rise.
			return change(e.Key, ours)
		}
	case locationKey:
		ours, _ := decode[model.Location](e.Value)
		theirs, _ := decode[model.Location](committed)
		if ours.GetAt() > theirs.GetAt() {
			return change(e.Key, ours)
		}
	}
	return cluster.Change{Key: e.Key, Value: committed}
}

// mergeRegistration works device by device, since a user's devices may have been on different sides.
func mergeRegistration(base, ours, theirs *model.Registration, now int64) *model.Registration {
	has := func(r *model.Registration, b *model.Binding) bool {
		return slices.ContainsFunc(r.GetBindings(), b.EqualVT)
	}
	merged := cmp.Or(theirs, &model.Registration{})
	if len(merged.Valid(now)) == 0 {
		merged.Epoch = ours.GetEpoch()
	}
	merged.Bindings = slices.DeleteFunc(merged.Bindings, func(b *model.Binding) bool { return has(base, b) && !has(ours, b) })
	for _, b := range slices.Backward(ours.Valid(now)) {
		switch at := slices.IndexFunc(merged.Bindings, func(other *model.Binding) bool { return isSameBinding(b, other) }); {
		case has(base, b):
		case at < 0:
			merged.Bindings = slices.Insert(merged.Bindings, 0, b)
		case isNewer(b, merged.Bindings[at]):
			merged.Bindings = slices.Insert(slices.Delete(merged.Bindings, at, at+1), 0, b)
		}
	}
	merged.Bindings = merged.Bindings[:min(len(merged.Bindings), model.MaxBindings)]
	if len(merged.Bindings) == 0 {
		merged.Epoch = 0 // An empty record is deleted.
	}
	return merged
}

// isSameBinding reports whether a REGISTER of the one would replace the other (RFC 3261 10.3, RFC 5626 6).
func isSameBinding(a, b *model.Binding) bool {
	sameDevice := a.Instance == b.Instance && (a.Instance != "" || a.Contact == b.Contact)
	return sameDevice && a.PublicIdentity == b.PublicIdentity && (a.RegId == b.RegId || a.RegId == 0 || b.RegId == 0)
}

// isNewer goes by the CSeq where it can. Otherwise it relies on a device asking for the same expiry each time.
func isNewer(b, than *model.Binding) bool {
	if b.CallId == than.CallId {
		return b.Cseq > than.Cseq
	}
	return b.ExpiresAt > than.ExpiresAt
}
