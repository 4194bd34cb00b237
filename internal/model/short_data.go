package model

import "cmp"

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
