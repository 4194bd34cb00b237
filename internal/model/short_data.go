package model

import (
	"cmp"
	"slices"
	"strings"
)

// DefaultMessageLifetime is how long short data waits for a recipient, unless the settings say otherwise.
const DefaultMessageLifetime = 60 * Minute

// MessageLifetimeOrDefault returns how long short data waits for a recipient.
func (s *System) MessageLifetimeOrDefault() int64 {
	return cmp.Or(s.MessageLifetime, DefaultMessageLifetime)
}

// StatusLabel returns what a status means in the group, or "" if the group does not define it.
func (g *Group) StatusLabel(id uint16) string {
	for _, status := range g.GetStatuses() {
		if status.Id == uint32(id) {
			return status.Label
		}
	}
	return ""
}

// StatusLabelFrom returns what a status means when a user sends it. The groups of a patch may give one ID different
// meanings, so the sender's own groups decide. If that leaves several, it names them all.
func (g *Group) StatusLabelFrom(sender string, id uint16) string {
	var own, all []string
	for _, constituent := range g.GetConstituents() {
		label := constituent.StatusLabel(id)
		if label != "" && !slices.Contains(all, label) {
			all = append(all, label)
		}
		if label != "" && !slices.Contains(own, label) && constituent.HasMember(sender) {
			own = append(own, label)
		}
	}
	return cmp.Or(strings.Join(own, " or "), strings.Join(all, " or "), g.StatusLabel(id))
}
