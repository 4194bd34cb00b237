package fsm

import (
	"holdfast/internal/directory/alias"
	"holdfast/internal/model"
)

// Environment is what the procedures know of the world outside their shard.
// A look-up that finds nothing returns nil, and what it does return is never changed.
type Environment interface {
	alias.Directory
	System() *model.System
	Alias(id string) *alias.Alias
	// Activation returns the functional aliases that a user has activated, which may have lapsed.
	Activation(user string) *model.Activation
	Group(id string) *model.Group
	// Memberships returns the groups that a user belongs to, sorted.
	Memberships(user string) []string
	// Affiliation returns the groups that a user has chosen.
	Affiliation(user string) *model.Affiliation
	// Devices returns those of a user's bindings that can be sent to.
	Devices(user string) []*model.Binding
	// Preestablished reports whether the user's shard has said that it holds a pre-established session.
	Preestablished(user string) bool
	// Partner returns the partner system that an identity belongs to, or nil. Devices reaches it.
	Partner(id string) *model.Partner
	// AffiliatedToPartners returns the users who have chosen a partner's group, sorted.
	AffiliatedToPartners() []string
	// Holds reports whether a group's or user's slot is this shard's.
	Holds(key string) bool
	// Slot returns the slot of a group's or user's ID.
	Slot(key string) uint32
	// NewID returns an ID in the slot that is not 0, and that nobody can guess.
	NewID(slot uint32) uint64
}
