// Package affiliation has the rules by which a PUBLISH changes the groups that a user is affiliated to (TS 24.379 9.2.2),
// and the bookkeeping of RFC 3903 that it shares with functional aliases. It is pure: the edge runs it inside a directory write.
package affiliation

import (
	"errors"
	"slices"

	"holdfast/internal/codec/uri"
	"holdfast/internal/model"
)

// Directory is what the rules read. A look-up that finds nothing returns nil.
type Directory interface {
	Group(id string) *model.Group
	Role(user string) *model.Role
	// Partner returns the partner system that an identity belongs to.
	Partner(id string) *model.Partner
}

// Replace makes the groups that a PUBLISH lists the user's whole choice (TS 24.379 9.2.2.2.3).
// A group that the user may not have is left out without an error: the client learns that from the NOTIFY.
func Replace(a *model.Affiliation, user string, p Publish, directory Directory) error {
	if a.Publication == nil {
		a.Publication = &model.Publication{}
	}
	wanted, err := p.Apply(a.Publication)
	if wanted == nil {
		return err
	}
	groups := slices.Compact(slices.Sorted(slices.Values(wanted.Listed)))
	groups = slices.DeleteFunc(groups, func(group string) bool { return !mayAffiliate(user, group, directory) })
	a.Groups = atMost(p.MaxGroups, groups, a)
	a.Version++
	return nil
}

// atMost cuts a sorted list down to N2 groups (TS 24.379 9.2.2.2.3). Those that the user
// already has are kept first, so that asking for one too many never takes it out of a call.
func atMost(limit int, groups []string, old *model.Affiliation) []string {
	if limit == 0 || len(groups) <= limit {
		return groups
	}
	var had, added []string
	for _, group := range groups {
		if old.Has(group) {
			had = append(had, group)
		} else {
			added = append(added, group)
		}
	}
	return slices.Sorted(slices.Values(append(had, added...)[:limit]))
}

func mayAffiliate(user, id string, directory Directory) bool {
	if directory.Partner(id) != nil { // Only the partner knows its members, so the user's shard will ask it.
		return len(id) <= uri.MaxLength && directory.Role(user).Allows(model.PartnerCall)
	}
	group := directory.Group(id)
	return group.HasMember(user) && !group.Disabled
}

// Why a partner's user cannot affiliate. The texts are the warnings of TS 24.379 4.4.2.
var (
	ErrNoSuchGroup   = errors.New("113 group document does not exist")
	ErrGroupDisabled = errors.New("115 group is disabled")
	ErrNotAMember    = errors.New("116 user is not part of the MCPTT group")
)

// CheckPartnerUser returns why a partner may not publish its user's affiliation to one of our groups, or nil (TS 24.379 9.2.2.3.3).
// group is nil if there is none. A user may always leave a disabled group.
func CheckPartnerUser(group *model.Group, user string, p Publish) error {
	switch {
	case group == nil:
		return ErrNoSuchGroup
	case group.Disabled && p.Expires != 0:
		return ErrGroupDisabled
	case !group.HasMember(user):
		return ErrNotAMember
	}
	return nil
}

// SetForPartnerUser applies a partner's PUBLISH. That is about one group, and leaves the user's others as they are.
func SetForPartnerUser(a *model.Affiliation, group string, p Publish) {
	wanted := p.Expires != 0 && (p.Presence == nil || len(p.Presence.Listed) > 0)
	at, has := slices.BinarySearch(a.Groups, group)
	switch {
	case wanted == has:
		return
	case wanted:
		a.Groups = slices.Insert(a.Groups, at, group)
	default:
		a.Groups = slices.Delete(a.Groups, at, at+1)
	}
	a.Version++
}

// Clear ends all the affiliations of a user who logs off (TS 24.379 7.3.5).
func Clear(a *model.Affiliation) {
	a.Groups, a.Publication = nil, nil
	a.Version++
}
