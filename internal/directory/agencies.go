package directory

import (
	"sync"

	"holdfast/internal/directory/agency"
	"holdfast/internal/model"
)

type agencyTables struct {
	agencySizes decodedTable[int] // By agency: how many users it has.
	// groupParties has a groupParties by ID. It is filled by readers, and replaced when a user moves to another agency.
	groupParties *sync.Map
}

// groupParties holds for one version of a group's record.
type groupParties struct {
	group   *model.Group
	parties agency.Parties
}

func (t *tables) indexAgency(old, now *model.User) {
	if old.GetAgency() == now.GetAgency() {
		return
	}
	t.growAgency(old.GetAgency(), -1)
	t.growAgency(now.GetAgency(), 1)
	if old != nil && now != nil { // A group's record changes when a member is added or deleted.
		t.groupParties = &sync.Map{}
	}
}

func (t *tables) growAgency(name string, users int) {
	if name != "" {
		t.agencySizes.set(name, t.agencySizes.records[name]+users)
	}
}

// UsersIn counts the users of some agencies.
func (d *Directory) UsersIn(agencies []string) (n int) {
	for _, name := range agencies {
		n += d.read().agencySizes.records[name]
	}
	return n
}

// UserAgency is for a scan of many users, which must not take the cache from the calls.
func (d *Directory) UserAgency(id string) string { return d.read().users.getOnce(id).GetAgency() }

// GroupParties returns the agencies of a group or regroup and of its members. A removed regroup still has them.
func (d *Directory) GroupParties(id string) agency.Parties {
	t := d.read()
	g := t.groups.records[id]
	if g == nil {
		g = t.regroupGroups[id]
	}
	parties := agency.With(nil, g.GetAgency())
	if g == nil || len(t.agencySizes.records) == 0 {
		return parties
	}
	if known, found := t.groupParties.Load(id); found && known.(groupParties).group == g {
		return known.(groupParties).parties
	}
	for _, constituent := range g.Constituents {
		parties = agency.With(parties, constituent.Agency)
	}
	for _, user := range g.Members {
		parties = agency.With(parties, t.users.getOnce(user).GetAgency())
	}
	t.groupParties.Store(id, groupParties{g, parties})
	return parties
}

// Parties returns those of something that concerns a group and some users, together with those that are known already.
func (d *Directory) Parties(known agency.Parties, group string, users ...string) agency.Parties {
	parties := agency.With(d.GroupParties(group), known...)
	if len(d.read().agencySizes.records) == 0 {
		return parties
	}
	for _, user := range users {
		parties = agency.With(parties, d.User(user).GetAgency())
	}
	return parties
}

// EventParties returns who may see an audit event. They are stored with it, because its users may move or be deleted later.
// An ID that a request has only named makes nobody a party.
func (d *Directory) EventParties(e *model.AuditEvent) agency.Parties {
	switch e.Kind {
	case model.AuditEvent_PROVISIONED, model.AuditEvent_LISTENED, model.AuditEvent_EXPORTED:
		return e.Parties
	case model.AuditEvent_EMERGENCY_REFUSED:
		if !d.Group(e.Group).HasMember(e.User) {
			return d.Parties(nil, "", e.User)
		}
	case model.AuditEvent_REMOTE_REQUESTED, model.AuditEvent_REMOTE_ANSWERED: // Any further user is the callee that it names.
		return d.Parties(nil, "", e.User, e.Others[0])
	case model.AuditEvent_ALIAS_TAKEN, model.AuditEvent_ALIAS_RELEASED:
		if a := d.Alias(e.Others[0]); a != nil {
			return d.Parties(agency.With(nil, a.Agency), "", e.User)
		}
	}
	parties := d.Parties(e.Parties, e.Group, e.User)
	if e.Session != 0 && len(e.Parties) > 0 {
		return parties
	}
	return d.Parties(parties, "", e.Others...)
}
