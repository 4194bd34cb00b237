// Package document makes the XML documents that a standard handset reads (TS 24.484, TS 24.481) from the directory.
//
// No document is stored. Each is a function of the provisioning, and its ETag is a hash of its bytes, so all nodes agree.
// path.go reads what a client asks for, library.go says who may read what, and each other file writes one kind.
package document

import (
	"crypto/sha256"
	"encoding/hex"
	"errors"

	"holdfast/internal/directory/agency"
	"holdfast/internal/directory/alias"
	"holdfast/internal/model"
)

// Directory is what the documents are made from. A look-up that finds nothing returns nil.
type Directory interface {
	Editions() Editions
	System() *model.System
	User(id string) *model.User
	UserOnce(id string) *model.User
	RoleNamed(name string) *model.Role
	Group(id string) *model.Group
	Memberships(user string) []string
	Alias(id string) *alias.Alias
	AliasesOf(user string) []string
	Account(user string) *model.Account
}

// Editions are numbers that only a change of the provisioning changes. They mean nothing to another node.
type Editions struct {
	All uint64
	// Members changes with what a group's document says beyond the group's own record.
	Members uint64
}

// Document is one version of a document. Its bytes may be shared.
type Document struct {
	Content []byte
	// ETag has no quotes.
	ETag string
}

func newDocument(content []byte) Document {
	hash := sha256.Sum256(content)
	return Document{content, hex.EncodeToString(hash[:12])}
}

// Why a document is refused.
var (
	ErrNotFound   = errors.New("there is no such document")
	ErrNotOwn     = errors.New("the document is another user's")
	ErrNotAMember = errors.New("the user is not a member of the group")
	ErrNoKeys     = errors.New("this system has no key management: turn off protect-media and protect-floor-control-signalling in the handset")

	errConfigurationScope = errors.New("the access token lacks the scope 3gpp:mc:ptt_config_management_service")
	errGroupScope         = errors.New("the access token lacks the scope 3gpp:mc:ptt_group_management_service")

	errNoEntries = errors.New("the subscription has no resource list that names a document")
)

// Library is safe for concurrent use.
type Library struct {
	directory Directory
	groups    groupCache
}

// NewLibrary returns the documents of a directory.
func NewLibrary(d Directory) *Library { return &Library{directory: d} }

// Edition changes whenever any document may have.
func (l *Library) Edition() uint64 { return l.directory.Editions().All }

// Holds reports whether the login that gave a user access is still on record.
func (l *Library) Holds(user string, access *model.DocumentAccess) bool {
	return access.Login == 0 || l.directory.Account(user).Login(access.Login) != nil
}

// Check returns why a user may not read a document, or any in a folder, or nil.
func (l *Library) Check(user string, access *model.DocumentAccess, p Path) error {
	u := l.directory.User(user)
	switch {
	case p.Kind == GroupKeys:
		return ErrNoKeys
	case p.Kind == Unknown, p.Kind == InitialConfiguration, u == nil: // The initial configuration is no user's.
		return ErrNotFound
	case p.Kind == Group && !access.Groups:
		return errGroupScope
	case p.Kind != Group && !access.Configuration:
		return errConfigurationScope
	case p.Owner == "", p.Kind == UEConfiguration && p.Owner == mcopDevice:
		return nil
	case p.Kind == Group:
		return l.checkGroup(u, l.directory.Group(p.Owner))
	case p.Owner != user:
		return ErrNotOwn
	}
	return nil
}

// checkGroup gives a regroup no document, since a handset takes its settings from the preconfigured group (TS 24.379 16.2).
func (l *Library) checkGroup(u *model.User, g *model.Group) error {
	switch {
	case l.viewOf(u).KnownGroup(g) == nil || g.Regroup != nil:
		return ErrNotFound
	case !g.HasMember(u.Id):
		return ErrNotAMember
	}
	return nil
}

// Admit returns those entries of a subscription that name a document or a folder, or why the user may read none of them.
// An entry that it may not read yet is kept, so that a new member is told of its group.
func (l *Library) Admit(user string, access *model.DocumentAccess, entries []string) (kept []string, refusal error) {
	refusal = errNoEntries
	for i, entry := range entries {
		p := ParsePath(entry)
		if err := l.Check(user, access, p); i == 0 || err == nil {
			refusal = err
		}
		if p.Kind != Unknown && p.Kind != GroupKeys {
			kept = append(kept, p.Text)
		}
	}
	return kept, refusal
}

// viewOf returns what a user may know of. All users of one agency have the same view of other users.
func (l *Library) viewOf(u *model.User) agency.View {
	return agency.NewView(l.directory, u.Agency, u.Id, model.AidCall)
}

// Read returns a document, if the user may read it.
func (l *Library) Read(user string, access *model.DocumentAccess, p Path) (Document, error) {
	if err := l.Check(user, access, p); err != nil {
		return Document{}, err
	}
	// The directory may have changed since the check, so each record is read once more, and may be gone.
	editions := l.directory.Editions()
	system, u, g := l.directory.System(), l.directory.User(user), l.directory.Group(p.Owner)
	switch {
	case p.Folder || u == nil || p.Kind == Group && g == nil:
		return Document{}, ErrNotFound
	case p.Kind == UEConfiguration:
		return newDocument(ueConfiguration(system, l.groupsOf(u))), nil
	case p.Kind == UserProfile:
		return newDocument(l.profile(system, u)), nil
	case p.Kind == ServiceConfiguration:
		return newDocument(serviceConfiguration(system)), nil
	}
	return l.group(u, g, editions.Members), nil
}

// List returns the path of a document, or those of a user's documents in a folder.
func (l *Library) List(user string, p Path) (paths []string) {
	switch {
	case !p.Folder:
		return []string{p.Text}
	case p.Kind != Group:
		return []string{p.inFolder(user)}
	}
	for _, id := range l.directory.Memberships(user) {
		paths = append(paths, p.inFolder(id))
	}
	return paths
}

// groupsOf returns the groups whose documents a user may read, by ID.
func (l *Library) groupsOf(u *model.User) (groups []*model.Group) {
	for _, id := range l.directory.Memberships(u.Id) {
		if g := l.directory.Group(id); l.checkGroup(u, g) == nil {
			groups = append(groups, g)
		}
	}
	return groups
}
