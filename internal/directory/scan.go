package directory

import (
	"iter"
	"slices"
	"strings"

	"holdfast/internal/model"
)

// AffiliatedToPartners returns the users who have chosen a partner's group, sorted.
// A shard's loop calls it, so it looks only at those who have chosen a group in a partner's domain.
func (d *Directory) AffiliatedToPartners() (users []string) {
	t := d.read()
	isPartners := func(group string) bool { return t.partner(group) != nil }
	for user := range t.partnerAffiliations.Map().All() {
		if slices.ContainsFunc(t.affiliations.get(user).GetGroups(), isPartners) {
			users = append(users, strings.Clone(user))
		}
	}
	return users
}

// Locations yields every user's last report, in the order of the users.
func (d *Directory) Locations() iter.Seq2[string, *model.Location] {
	return d.read().locations.from("")
}
