package provision

import (
	"fmt"
	"slices"

	"holdfast/internal/model"
)

// A node of the first release would ignore a key that it does not know, and drop it at the next change that it made.
// So such a key is stored only once every node knows it, which is what the cluster's version says.

// laterKey is a key that a cluster version after the first has introduced.
type laterKey struct {
	name    string
	version int
	isUsed  func(*model.Provisioning) bool
}

var laterKeys = []laterKey{
	{"media_encryption in settings", 2, inSystem(func(s *model.System) bool { return s.MediaEncryption != 0 })},
	{"digest_algorithms in settings", 2, inSystem(func(s *model.System) bool { return len(s.DigestAlgorithms) > 0 })},
	{"a group's media_encryption", 2, inAnyGroup(func(g *model.Group) bool { return g.MediaEncryption != 0 })},
	{"adhoc in settings", 2, inSystem(func(s *model.System) bool { return s.AdHoc != nil })},
	{"a group's preconfigured_only", 2, inAnyGroup(func(g *model.Group) bool { return g.PreconfiguredOnly })},
	{"gateways", 2, inSystem(func(s *model.System) bool { return len(s.Gateways) > 0 })},
	{"the right phone-call", 2, namesRight(model.PhoneCall)},
	{"the right adhoc-call", 2, namesRight(model.AdhocCall)},
	{"the right adhoc-alert", 2, namesRight(model.AdhocAlert)},
	{"the right regroup", 2, namesRight(model.RegroupRight)},
	{"the right short-data", 2, namesRight(model.ShortData)},
	{"the right remote-affiliation", 2, namesRight(model.RemoteAffiliation)},
	{"the right remote-call", 2, namesRight(model.RemoteCall)},
	{"the right remote-group-change", 2, namesRight(model.RemoteGroupChange)},
	{"the right call-back", 2, namesRight(model.CallBack)},
	{"the right revoke-floor", 2, namesRight(model.RevokeFloor)},
	{"a user's phone_number", 2, inAnyUser(func(u *model.User) bool { return u.DialIn != nil })},
	{"a group's phone_number", 2, inAnyGroup(func(g *model.Group) bool { return g.DialIn != nil })},
	{"private_max_call_time in settings", 2, inSystem(func(s *model.System) bool { return s.PrivateMaxCallTime != 0 })},
	{"max_affiliations in settings", 2, inSystem(func(s *model.System) bool { return s.MaxAffiliations != 0 })},
	{"max_group_calls in settings", 2, inSystem(func(s *model.System) bool { return s.MaxGroupCalls != 0 })},
	{"isolated_operation in settings", 2, inSystem(func(s *model.System) bool { return s.IsolatedOperation != 0 })},
	{"a group's max_call_time", 2, inAnyGroup(func(g *model.Group) bool { return g.MaxCallTime != 0 })},
	{"a user's organization", 2, inAnyUser(func(u *model.User) bool { return u.Organization != "" })},
	{"message_lifetime in settings", 2, inSystem(func(s *model.System) bool { return s.MessageLifetime != 0 })},
	{"a group's short_data", 2, inAnyGroup(func(g *model.Group) bool { return g.NoShortData })},
	{"a group's statuses", 2, inAnyGroup(func(g *model.Group) bool { return g.Statuses != nil })},
	{"webhooks", 2, inSystem(func(s *model.System) bool { return len(s.Webhooks) > 0 })},
	{"recorders", 2, inSystem(func(s *model.System) bool { return len(s.Recorders) > 0 })},
	{"record in settings", 2, inSystem(func(s *model.System) bool { return s.Record != 0 })},
	{"a group's record", 2, inAnyGroup(func(g *model.Group) bool { return g.Record != nil })},
	{"handsets in settings", 2, inSystem(func(s *model.System) bool { return s.Handsets != nil })},
	{"a user's emergency_group", 2, inAnyUser(func(u *model.User) bool { return u.EmergencyGroup != "" })},
	{"operators", 2, inSystem(func(s *model.System) bool { return s.Operators != nil })},
	{"mutual_aid", 2, inSystem(func(s *model.System) bool { return len(s.MutualAid) > 0 })},
	{"a group, a role or an agency in may_call or callers", 2, listsSets},
	{"a user's agency", 2, inAnyUser(func(u *model.User) bool { return u.Agency != "" })},
	{"a group's agency", 2, inAnyGroup(func(g *model.Group) bool { return g.Agency != "" })},
	{"an alias's agency", 2, inAnyAlias(func(a *model.Alias) bool { return a.Agency != "" })},
}

func inSystem(uses func(*model.System) bool) func(*model.Provisioning) bool {
	return func(p *model.Provisioning) bool { return p.System != nil && uses(p.System) }
}

// namesRight passes over a right that a role has through "all", since the first release keeps that word.
func namesRight(right model.Right) func(*model.Provisioning) bool {
	names := func(r *model.Role) bool {
		throughAll := model.Right(r.Rights) == model.AllRights && right&model.NamedRights == 0
		return r.Allows(right) && !throughAll
	}
	return func(p *model.Provisioning) bool { return slices.ContainsFunc(p.Roles, names) }
}

func inAnyUser(uses func(*model.User) bool) func(*model.Provisioning) bool {
	return func(p *model.Provisioning) bool { return slices.ContainsFunc(p.Users, uses) }
}

func inAnyGroup(uses func(*model.Group) bool) func(*model.Provisioning) bool {
	return func(p *model.Provisioning) bool { return slices.ContainsFunc(p.Groups, uses) }
}

func inAnyAlias(uses func(*model.Alias) bool) func(*model.Provisioning) bool {
	return func(p *model.Provisioning) bool { return slices.ContainsFunc(p.Aliases, uses) }
}

// CheckVersion returns an *Error that names each key of p which a cluster of this version may not store, or nil.
func CheckVersion(p *model.Provisioning, clusterVersion int) error {
	var faults []Fault
	for _, key := range laterKeys {
		if key.version > clusterVersion && key.isUsed(p) {
			reason := fmt.Sprintf("%s needs cluster version %d, and the cluster is at version %d: it rises once every node is upgraded and up",
				key.name, key.version, clusterVersion)
			faults = append(faults, Fault{Reason: reason})
		}
	}
	if len(faults) == 0 {
		return nil
	}
	return &Error{Faults: faults}
}
