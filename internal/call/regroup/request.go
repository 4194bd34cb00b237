// Package regroup has the rules of regrouping (TS 24.379 16): which requests are granted (request.go), which group a regroup
// stands for (derive.go), and which requests follow a group into its regroup (follow.go). It is pure.
package regroup

import (
	"cmp"
	"fmt"
	"slices"

	"holdfast/internal/codec/uri"
	"holdfast/internal/directory/agency"
	"holdfast/internal/directory/alias"
	"holdfast/internal/model"
)

// The limits.
const (
	MaxRegroups = 1000
	MaxGroups   = 64
	MaxUsers    = 1000
	// MaxMembers is the most participants that any group's call can have.
	MaxMembers = 10_000
)

// Regroups is what the directory has of regroups. A look-up that finds nothing returns nil.
type Regroups interface {
	// Regroup returns the group that a regroup stands for, even if it has been removed.
	Regroup(id string) *model.Group
	// RegroupOf returns the regroup that a group is in.
	RegroupOf(group string) *model.Group
	// Regroups returns those that have not been removed, sorted.
	Regroups() []*model.Group
}

// Directory is what a request is judged by.
type Directory interface {
	Regroups
	agency.Directory
	UserByIdentity(identity string) *model.User
	Alias(id string) *alias.Alias
}

// Kind is why a request is refused.
type Kind int

// The kinds.
const (
	Malformed Kind = iota
	NoSuchGroup
	NoSuchUser
	NoPreconfiguredGroup
	IDInUse
	AlreadyRegrouped
	NoSuchRegroup
	TooMany
	TooEarly
	NotOwn
)

// Error is a refusal.
type Error struct {
	Kind  Kind
	Cause string
}

func (e *Error) Error() string { return e.Cause }

func refuse(kind Kind, format string, args ...any) error {
	return &Error{kind, fmt.Sprintf(format, args...)}
}

// ErrTooEarly refuses all requests while a node of the first release may be in the cluster.
var ErrTooEarly = refuse(TooEarly, "a regroup needs cluster version 2, and the cluster is at version 1")

// Request asks to make or to remove a regroup. Its identities are canonical, where they are identities at all.
type Request struct {
	*model.Regrouping
	// Number stays the same when the request is repeated, and is not 0.
	Number uint64
	// It comes from a user, or else from an operator.
	User, Operator string
	// Agency is the user's or the operator's.
	Agency string
	// At is Unix time, in milliseconds.
	At int64
}

// Apply returns the record as the request leaves it. For a request that has been granted before, that and the error are nil.
func (q Request) Apply(d Directory) (*model.Regroup, error) {
	old, view := d.Regroup(q.Id).GetRegroup(), agency.NewView(d, q.Agency, q.User, model.AidPatch)
	switch {
	case old != nil && (old.Incarnation == q.Number || old.Removal == q.Number):
		return nil, nil
	case q.Action == model.CreateRegroup:
		return q.create(d, view)
	case q.Action != model.RemoveRegroup:
		return nil, refuse(Malformed, "the regroup-action is neither create nor remove")
	case view.Group(q.Id) != nil && view.KnownGroup(d.RegroupOf(q.Id)) != nil:
		return nil, refuse(NoSuchRegroup, "%s is no regroup, but is patched into %s", q.Id, d.RegroupOf(q.Id).Id)
	case old == nil || old.RemovedAt != 0:
		return nil, errNoSuchRegroup
	}
	if err := CheckRemover(d.Regroup(q.Id), view); err != nil {
		return nil, err
	}
	removed := old.CloneVT()
	removed.RemovedAt, removed.Removal = q.At, q.Number
	return removed, nil
}

var errNoSuchRegroup = refuse(NoSuchRegroup, "there is no such regroup")

// CheckRemover lets the agency that made a regroup remove it, and any that could have made it of one of its groups.
// So an agency can always take its own group back.
func CheckRemover(regroup *model.Group, view agency.View) error {
	switch {
	case mayPatch(view, regroup), slices.ContainsFunc(regroup.Constituents, func(g *model.Group) bool { return mayPatch(view, g) }):
		return nil
	case view.KnownGroup(regroup) == nil:
		return errNoSuchRegroup
	}
	return refuse(NotOwn, "the agency %s has not made that regroup, and may patch none of its groups", view.Own)
}

// mayPatch keeps the whole system's groups from any one agency, since a patch changes a group for all its members.
func mayPatch(view agency.View, g *model.Group) bool {
	return view.Own == "" || g.Agency != "" && view.Reaches(g.Agency)
}

func (q Request) create(d Directory, view agency.View) (*model.Regroup, error) {
	r := &model.Regroup{
		Id: q.Id, Incarnation: q.Number, PreconfiguredGroup: q.PreconfiguredGroup, Groups: sortedSet(q.Groups), Users: sortedSet(q.Users),
		User: q.User, Operator: q.Operator, CreatedAt: q.At, Agency: q.Agency,
	}
	if err := cmp.Or(checkSize(d, r), checkPreconfigured(view, r), checkID(d, r), checkGroups(d, view, r), checkUsers(view, r)); err != nil {
		return nil, err
	}
	return r, nil
}

func sortedSet(list []string) []string { return slices.Compact(slices.Sorted(slices.Values(list))) }

func checkSize(d Directory, r *model.Regroup) error {
	switch {
	case (len(r.Groups) == 0) == (len(r.Users) == 0):
		return refuse(Malformed, "a regroup lists either groups or users")
	case len(r.Groups) > MaxGroups:
		return refuse(TooMany, "a regroup has at most %d groups", MaxGroups)
	case len(r.Users) > MaxUsers:
		return refuse(TooMany, "a regroup lists at most %d users", MaxUsers)
	case len(d.Regroups()) >= MaxRegroups:
		return refuse(TooMany, "there are %d regroups already", MaxRegroups)
	}
	return nil
}

func isProvisioned(g *model.Group) bool { return g != nil && g.Regroup == nil }

func checkPreconfigured(view agency.View, r *model.Regroup) error {
	if g := view.Group(r.PreconfiguredGroup); r.PreconfiguredGroup != "" && (!isProvisioned(g) || g.Disabled) {
		return refuse(NoPreconfiguredGroup, "the preconfigured group %s does not exist, or is disabled", r.PreconfiguredGroup)
	}
	return nil
}

func checkID(d Directory, r *model.Regroup) error {
	system := d.System()
	canonical, err := uri.Canonical(r.Id)
	if _, domain := uri.Split(r.Id); err != nil || canonical != r.Id || domain != system.Domain {
		return refuse(Malformed, "the ID of a regroup must be a SIP URI in %s", system.Domain)
	}
	isReserved := r.Id == system.ServiceIdentity || r.Id == system.PreestablishedIdentity ||
		model.IsAdHocGroup(r.Id) || model.SessionIn(r.Id) != 0
	if isReserved || d.Group(r.Id) != nil || d.User(r.Id) != nil || d.UserByIdentity(r.Id) != nil || d.Alias(r.Id) != nil {
		return refuse(IDInUse, "%s is in use", r.Id)
	}
	return nil
}

func checkGroups(d Directory, view agency.View, r *model.Regroup) error {
	members := map[string]bool{}
	for _, id := range r.Groups {
		switch g := d.Group(id); {
		case view.Own != "" && (g == nil || !mayPatch(view, g)):
			return refuse(NoSuchGroup, "%s is no group that the agency %s may patch", id, view.Own)
		case g == nil || g.Disabled || g.PreconfiguredOnly:
			return refuse(NoSuchGroup, "%s is no group of this system that can have calls", id)
		case g.Regroup != nil:
			return refuse(AlreadyRegrouped, "%s is itself a regroup", id)
		case d.RegroupOf(id) != nil:
			return refuse(AlreadyRegrouped, "%s is in the regroup %s already", id, d.RegroupOf(id).Id)
		default:
			for _, user := range g.Members {
				members[user] = true
			}
		}
	}
	if len(members) > MaxMembers {
		return refuse(TooMany, "those groups have %d members, and a regroup may have %d", len(members), MaxMembers)
	}
	return nil
}

func checkUsers(view agency.View, r *model.Regroup) error {
	for _, id := range r.Users {
		if view.User(id) == nil {
			return refuse(NoSuchUser, "%s", view.OrHidden(id+" is no user of this system"))
		}
	}
	return nil
}

// Event returns the audit event of a request that has been granted.
func (q Request) Event(r *model.Regroup) *model.AuditEvent {
	kind := model.AuditEvent_REGROUP_CREATED
	if r.RemovedAt != 0 {
		kind = model.AuditEvent_REGROUP_REMOVED
	}
	return &model.AuditEvent{
		Kind: kind, User: q.User, Operator: q.Operator, Group: r.Id, Others: slices.Concat(r.Groups, r.Users),
		Parties: agency.With(nil, q.Agency, r.Agency),
	}
}

// MustStay reports whether a regroup's state forbids its removal. An emergency does (TS 24.379 16.2.3.2). So does
// any distress in a regroup of users, which has no groups to hand that to.
func MustStay(regroup *model.Group, state *model.GroupReport) bool {
	inDistress := state.GetLevel() != model.Normal || len(state.GetAlerts()) > 0
	return state.GetLevel() == model.Emergency || inDistress && len(regroup.Constituents) == 0
}
