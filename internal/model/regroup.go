package model

// The values of regroup-action (TS 24.379 annex F.7).
const (
	CreateRegroup = "create"
	RemoveRegroup = "remove"
)

// IsRemoved reports whether the group is that of a regroup which has been removed.
func (g *Group) IsRemoved() bool { return g.GetRegroup().GetRemovedAt() != 0 }

// Constituent returns the group with this ID among those of a regroup, or nil.
func (g *Group) Constituent(id string) *Group {
	for _, constituent := range g.GetConstituents() {
		if constituent.Id == id {
			return constituent
		}
	}
	return nil
}

// OwnGroup returns the group through which a user belongs to a regroup, or nil. It prefers one that the user is affiliated to.
func (g *Group) OwnGroup(user string, a *Affiliation) (own *Group) {
	for _, constituent := range g.GetConstituents() {
		if constituent.Affiliates(user, a) {
			return constituent
		}
		if own == nil && constituent.HasMember(user) {
			own = constituent
		}
	}
	return own
}
