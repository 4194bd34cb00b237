package provision

import (
	"iter"

	"holdfast/internal/model"
)

// Running is the provisioning of a running system at one instant. Its lists are sorted, and nothing of it may be changed.
// There may be millions of users, so an edit looks up only those that it names.
type Running struct {
	System  *model.System
	Roles   []*model.Role
	Groups  []*model.Group
	Aliases []*model.Alias
	Users   UserIndex
	// Agency is that of the operator who edits or exports it, or "".
	Agency string
}

// UserIndex finds the users of a running system. A look-up that finds none returns nil.
type UserIndex interface {
	Count() int
	// Agencies returns those that have a user, in any order.
	Agencies() []string
	ByID(id string) *model.User
	ByIdentity(publicIdentity string) *model.User
	ByNumber(phoneNumber string) *model.User
	// Named yields the IDs of the users whose public identities have this user part.
	Named(userPart string) iter.Seq[string]
	// MayCall yields a user's ID with each item of its may_call, for all users.
	MayCall() iter.Seq2[string, string]
	// WithEmergencyGroup returns the IDs of the users whose emergency_group this is.
	WithEmergencyGroup(group string) []string
	// After yields the users whose IDs sort after this one, in order. For "" that is all.
	After(id string) iter.Seq[*model.User]
}

// Edited is what an edit makes of a running system. Of the users, it lists only those that the edit writes.
type Edited struct {
	*model.Provisioning
	// Pruned says that all other users are deleted. If not, they stay, except for DeletedUser.
	Pruned      bool
	DeletedUser string
}

// noUsers is the UserIndex of an empty system.
type noUsers struct{}

func (noUsers) Count() int                         { return 0 }
func (noUsers) Agencies() []string                 { return nil }
func (noUsers) ByID(string) *model.User            { return nil }
func (noUsers) ByIdentity(string) *model.User      { return nil }
func (noUsers) ByNumber(string) *model.User        { return nil }
func (noUsers) Named(string) iter.Seq[string]      { return func(func(string) bool) {} }
func (noUsers) WithEmergencyGroup(string) []string { return nil }
func (noUsers) MayCall() iter.Seq2[string, string] { return func(func(string, string) bool) {} }
func (noUsers) After(string) iter.Seq[*model.User] { return func(func(*model.User) bool) {} }
