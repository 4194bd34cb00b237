package affiliation

import (
	"errors"
	"slices"

	"holdfast/internal/model"
)

// A dispatcher or an operator changes another user's affiliations. That user learns of it from its subscription.

// ErrTooMany refuses an affiliation past N2.
var ErrTooMany = errors.New("102 too many simultaneous affiliations")

// ReplaceForAnother is Replace for a PUBLISH of somebody else. The user's entity tag stays good, and its device stays the one to call.
func ReplaceForAnother(a *model.Affiliation, user string, p Publish, directory Directory) {
	own := a.Publication.CloneVT()
	p.IfMatch = ""
	_ = Replace(a, user, p, directory) // Only an entity tag can fail.
	a.Publication.Etag, a.Publication.ClientId = own.GetEtag(), own.GetClientId()
	a.Publication.Id = "" // Its NOTIFY must not echo a p-id that the user has never sent.
}

// Add affiliates a user to one more group, or says why it cannot.
func Add(a *model.Affiliation, user string, group *model.Group, maxGroups int) error {
	switch {
	case group == nil:
		return ErrNoSuchGroup
	case group.Disabled:
		return ErrGroupDisabled
	case !group.HasMember(user):
		return ErrNotAMember
	case a.Has(group.Id):
		return nil
	case maxGroups != 0 && len(a.Groups) >= maxGroups:
		return ErrTooMany
	}
	set(a, slices.Sorted(slices.Values(append(a.Groups, group.Id))))
	return nil
}

// Remove ends a user's affiliation to one group.
func Remove(a *model.Affiliation, group string) {
	if a.Has(group) {
		set(a, slices.DeleteFunc(a.Groups, func(id string) bool { return id == group }))
	}
}

func set(a *model.Affiliation, groups []string) {
	a.Groups = groups
	a.Version++
	if a.Publication != nil {
		a.Publication.Id = ""
	}
}
