package fsm

import (
	"slices"

	"holdfast/fsm/internal/collections"
	"holdfast/internal/directory/criteria"
	"holdfast/internal/model"
)

// An ad hoc group is made by one request, and lasts while it has a call or distress (TS 24.379 17, 12.1A). It is a prearranged
// group to all other procedures. Only its members are not provisioned: each has its standing in its own record.
// adhoc_request.go makes one, and adhoc_members.go keeps its members up to date.

// adHoc is what is derived from the records of an ad hoc group.
type adHoc struct {
	members  []string           // Sorted.
	criteria *criteria.Criteria // Nil if it has none.
	// config was made from settings and members, and is nil once the latter have changed.
	config   *model.Group
	settings *model.AdHocSettings
}

// config returns the settings and members of a group of any kind, or nil. A regroup has them for a while after its removal.
func (c *Calls) config(id string) *model.Group {
	if config := c.env.Group(id); config != nil {
		return config
	}
	if g := c.groups[id]; g != nil && g.adHoc != nil {
		return g.adHocConfig()
	}
	return c.regroups.Regroup(id)
}

func (g *group) config() *model.Group { return g.calls.config(g.Id) }

func (g *group) adHocConfig() *model.Group {
	a, settings := g.adHoc, g.calls.env.System().AdHocSettings()
	if a.config == nil || a.settings != settings {
		a.settings = settings
		a.config = &model.Group{
			Id: g.Id, Agency: g.AdHoc.Agency, Prearranged: true, Members: a.members, AutoAffiliate: a.members, Queueing: true,
			AllowsEmergency: true, AllowsImminentPeril: true, AllowsAlert: true, EmergencyTimeout: settings.EmergencyTimeout,
			MaxTalkTime: settings.MaxTalkTime, HangTime: settings.HangTime, MaxCallTime: settings.MaxCallTime,
			// The limit is on its members, each of whom may join with several devices.
			MaxParticipants: settings.MaxParticipants * model.MaxBindings,
		}
	}
	return a.config
}

// setState gives the group its stored state.
func (g *group) setState(state *model.GroupState) {
	g.GroupState = state
	if state.AdHoc != nil && g.adHoc == nil {
		g.adHoc = &adHoc{}
		g.adHoc.criteria, _ = criteria.Parse(state.AdHoc.Criteria, g.calls.env.System().Domain) // It fails only if there are none.
		g.calls.adHocGroups = append(g.calls.adHocGroups, g)
	}
}

func (m *member) standing() model.Member_Standing {
	if m == nil {
		return model.Member_OUTSIDE
	}
	return m.Standing
}

func isInside(standing model.Member_Standing) bool {
	return standing == model.Member_MATCHES || standing == model.Member_LISTED
}

// indexStanding follows a change of the member's standing.
func (m *member) indexStanding() {
	a := m.group.adHoc
	if a == nil {
		return
	}
	at, isListed := slices.BinarySearch(a.members, m.User)
	switch inside := isInside(m.Standing); {
	case inside && !isListed:
		a.members, a.config = slices.Insert(a.members, at, m.User), nil
	case isListed && !inside:
		a.members, a.config = slices.Delete(a.members, at, at+1), nil
	}
}

func (g *group) inDistress() bool { return g.Condition.Level != model.Normal || g.alerts > 0 }

// isActive reports whether an ad hoc group still exists for its users.
func (g *group) isActive() bool { return g.session != nil || g.inDistress() }

// activeAdHoc returns the ad hoc group with this ID, or nil if there is none, or if it is over.
func (c *Calls) activeAdHoc(id string) *group {
	if g := c.groups[id]; g != nil && g.adHoc != nil && g.isActive() {
		return g
	}
	return nil
}

// name puts the group into an Info that goes to a user.
func (g *group) name(info *model.Info, user string) {
	c := g.calls
	info.CallingGroup = g.Id
	if g.adHoc != nil {
		info.AdHoc, info.Criteria, info.AdditionalInformation = true, g.AdHoc.Criteria, g.AdHoc.AdditionalInformation
		return
	}
	config := g.config()
	if len(config.GetConstituents()) == 0 {
		return
	}
	own := config.OwnGroup(user, c.env.Affiliation(user)).GetId()
	if c.isPartner(user) && own != "" { // Its own system knows nothing of the regroup, and would refuse what names that.
		info.CallingGroup = own
	} else {
		info.AssociatedGroup = own // TS 24.379 10.1.1.4.1.1
	}
}

// AdHocGroups describes the shard's ad hoc groups, oldest first.
func (c *Calls) AdHocGroups() (reports []*model.AdHocReport) {
	for _, g := range c.adHocGroups {
		if g.isActive() && !g.Evacuated {
			reports = append(reports, g.adHocReport())
		}
	}
	return reports
}

func (g *group) adHocReport() *model.AdHocReport {
	a := g.AdHoc
	r := &model.AdHocReport{
		Id: g.Id, Creator: a.Creator, Criteria: a.Criteria, AdditionalInformation: a.AdditionalInformation, CreatedAt: a.CreatedAt,
		Origin: a.Origin, Members: slices.Clone(g.adHoc.members), Level: g.Condition.Level, Alert: g.alerts > 0,
		Agency: a.Agency, Parties: a.Parties,
	}
	if g.session != nil {
		r.Session = g.session.Id
	}
	return r
}

// mergeAdHoc takes in an isolated shard's ad hoc group. Its members join those that are here, and the criteria then sort them out.
func (c *Calls) mergeAdHoc(theirs *model.GroupMerge) {
	g := c.group(theirs.Id)
	if g.adHoc == nil {
		g.AdHoc = theirs.AdHoc
		g.setState(g.GroupState)
		c.journal.Put(g.GroupState)
	}
	for _, record := range theirs.Members {
		if record.Standing != model.Member_OUTSIDE && g.members[record.User].standing() == model.Member_OUTSIDE {
			g.setStanding(record.User, record.Standing).CalledAlias = record.CalledAlias
		}
	}
	g.retiresAt = 0
	g.reconcileMemberLater(g.AdHoc.Creator)
}

// forgetGroup deletes all that the shard has of a group, which must have no call.
func (c *Calls) forgetGroup(g *group) {
	for _, m := range collections.Sorted(g.members) {
		m.abandonRequests()
		c.journal.Delete(m.Member)
	}
	for _, timer := range []timed{g, retirement{g}, handover{g}} {
		c.deadlines.Set(timer, 0)
	}
	c.journal.Delete(g.GroupState)
	c.adHocGroups = collections.Without(c.adHocGroups, g)
	delete(c.groups, g.Id)
}
