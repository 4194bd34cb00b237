package fsm

import (
	"slices"

	"holdfast/internal/call"
	"holdfast/internal/directory/agency"
	"holdfast/internal/directory/criteria"
	"holdfast/internal/model"
)

// Who comes into an ad hoc group and who leaves it, by its criteria (TS 24.379 17.4.6, 12.1A.3.3) or by a participant's word (17.4.5).
// Only their standing changes here. Reconciling then invites and alerts them, as it does the members of any group.

func (c *Calls) search(by *criteria.Criteria, record *model.AdHocGroup, inDistress bool) criteria.Search {
	s := criteria.Search{Criteria: by, Users: c.env, Places: c.places, View: c.creatorsView(record, inDistress), Origin: record.Origin}
	if !inDistress { // Distress heeds no list of callers.
		s.Caller = record.Creator
	}
	return s
}

func (g *group) search() criteria.Search {
	return g.calls.search(g.adHoc.criteria, g.AdHoc, g.inDistress())
}

// FollowsMoves reports whether UserMoved has anything to do.
func (c *Calls) FollowsMoves() bool { return len(c.adHocGroups) > 0 }

// UserMoved looks again at all that depends on where a user is.
func (c *Calls) UserMoved(user string, now int64) []call.Effect {
	c.now = now
	at, _ := c.env.Whereabouts(user)
	for _, g := range c.adHocGroups {
		switch {
		case g.adHoc.criteria != nil && g.adHoc.criteria.RulesOut(at, g.AdHoc.Origin) && g.members[user] == nil:
		case !g.isJudged() || !g.adHoc.criteria.DependsOnPlaces():
		case user != g.AdHoc.Creator:
			g.judge(user)
		case g.adHoc.criteria.FollowsCaller():
			g.followCreator()
			g.judgeAll()
		}
	}
	return c.drain()
}

// judgeInAdHocGroups is for a user whose aliases, groups or registration may have changed.
func (c *Calls) judgeInAdHocGroups(user string) {
	for _, g := range c.adHocGroups {
		if g.isJudged() {
			g.judge(user)
		}
		if m := g.members[user]; m != nil {
			m.mayBeInReach()
			g.reconcileMemberLater(user)
		}
	}
}

// judgeAdHocGroups is for a new leader, who has missed reports, and for a change of the provisioning.
func (c *Calls) judgeAdHocGroups() {
	for _, g := range c.adHocGroups {
		if g.isJudged() {
			g.followCreator()
			g.judgeAll()
		}
	}
}

func (g *group) isJudged() bool {
	return g.adHoc.criteria != nil && g.calls.places != nil && g.isActive() && !g.Evacuated
}

func (g *group) followCreator() {
	if at, fresh := g.calls.env.Whereabouts(g.AdHoc.Creator); fresh && !at.EqualVT(g.AdHoc.Origin) {
		g.AdHoc.Origin = at
		g.calls.journal.Put(g.GroupState)
	}
}

// judgeAll lets members go before it takes others in, so that those have room.
func (g *group) judgeAll() {
	for _, user := range slices.Clone(g.adHoc.members) {
		g.judge(user)
	}
	users, _ := g.search().Find()
	for _, user := range users {
		if g.members[user].standing() == model.Member_OUTSIDE {
			g.enter(user)
		}
	}
}

func (g *group) judge(user string) {
	c := g.calls
	m := g.members[user]
	standing := m.standing()
	if standing != model.Member_OUTSIDE && standing != model.Member_MATCHES {
		return
	}
	// A new leader's directory may be behind, and may then have a member where it was before it came.
	mayLeave := (c.enforcing || c.isolation != nil) && m.level() == model.Normal && !m.alerting()
	switch matches := g.search().Matches(user, standing == model.Member_MATCHES); {
	case matches && standing == model.Member_OUTSIDE:
		g.enter(user)
	case !matches && standing == model.Member_MATCHES && mayLeave:
		g.setStanding(user, model.Member_OUTSIDE)
		g.auditAdHoc(model.AuditEvent_ADHOC_LEFT, user)
	}
}

func (g *group) enter(user string) {
	c := g.calls
	hasRoom := len(g.adHoc.members) < int(c.env.System().AdHocSettings().MaxParticipants)
	if hasRoom && g.isActive() && user != g.AdHoc.Creator && mayTakePart(c.creatorsView(g.AdHoc, g.inDistress()), user, g.inDistress()) {
		g.setStanding(user, model.Member_MATCHES)
		g.auditAdHoc(model.AuditEvent_ADHOC_ENTERED, user)
	}
}

// setStanding brings a user in, or takes it out with its legs.
func (g *group) setStanding(user string, standing model.Member_Standing) *member {
	m := g.ensureMember(user)
	was, is := isInside(m.Standing), isInside(standing)
	m.Standing = standing
	m.indexStanding()
	switch {
	case is && !was:
		m.startAfresh()
		g.addParty(user)
	case was && !is:
		if g.inDistress() || m.mayLackCancellation() {
			m.withdraw()
		}
		for _, p := range g.calls.legsIn(g.session, user) {
			m.expectOvertaking(p)
			if !p.removed() {
				g.calls.emit(call.Release{Leg: p.Id})
				p.session.kind.leave(p, nil)
			}
		}
	}
	m.store()
	g.reconcileMemberLater(user)
	return m
}

func (g *group) addParty(user string) {
	if parties := agency.With(g.AdHoc.Parties, g.calls.env.User(user).GetAgency()); len(parties) > len(g.AdHoc.Parties) {
		g.AdHoc.Parties = parties
		g.calls.journal.Put(g.GroupState)
	}
}

// startAfresh has a user who comes back invited and told as if it had never been in the group.
func (m *member) startAfresh() {
	g := m.group
	m.Dismissed, m.WithdrawalDue, m.Unreached = false, false, false
	m.InvitedSession, m.InvitedCondition, m.AckedUpdate, m.Since = 0, 0, 0, g.Version
	m.AckedCondition = g.Condition.Version
	if g.Condition.Level != model.Normal {
		m.AckedCondition--
	}
}

// participantChange is what a re-INVITE or an operator asks of an ad hoc group's members.
type participantChange struct {
	text     string
	criteria *criteria.Criteria // Nil if they stay as they are.
	invited  []*model.Member
	released []string
}

// planChange returns nil if the request asks for no change. user is "" for an operator.
func (g *group) planChange(user string, b *model.Body) (*participantChange, refusal) {
	c := g.calls
	change := &participantChange{text: b.GetInfo().GetCriteria(), released: b.GetRecipients().GetReleased()}
	invited, hasNewCriteria := b.GetRecipients().GetInvited(), change.text != "" && change.text != g.AdHoc.Criteria
	if !hasNewCriteria && len(invited)+len(change.released) == 0 {
		return nil, refusal{}
	}
	if user != "" && !g.mayModify(user, hasNewCriteria || len(change.released) > 0) {
		return nil, mayNotModify
	}
	var unheld string
	view := c.view(user, agency.AidFor(g.inDistress()))
	change.released = slices.DeleteFunc(slices.Clone(change.released), func(other string) bool {
		return view.Hides(other) && !g.config().HasMember(other)
	})
	// The change is applied after any distress that the same request raises.
	isUrgent := g.inDistress() || user != "" && b.Info != nil && c.mayRaiseInAdHoc(&model.Message{User: user, Body: b})
	if r, refused := c.refuseListedAliases(user, invited, view); refused && user != "" && !isUrgent {
		return nil, r
	}
	change.invited, unheld = c.listedMembers(invited, view)
	if unheld != "" {
		return nil, undeterminedCalledUser.explained("nobody holds the alias " + unheld)
	}
	change.invited = slices.DeleteFunc(change.invited, func(m *model.Member) bool {
		return m.User == user || !mayTakePart(view, m.User, g.inDistress())
	})
	var matching []string
	if hasNewCriteria {
		plan := &adHocPlan{record: g.AdHoc.CloneVT()}
		isWhole, err := plan.applyCriteria(c, change.text, isUrgent)
		if err != nil {
			return nil, undeterminedOnes.explained(err.Error())
		}
		if !isWhole && !g.inDistress() {
			return nil, tooManyForAdHoc
		}
		change.criteria = plan.criteria
		for _, m := range plan.members {
			matching = append(matching, m.User)
		}
	}
	if g.countAfter(change, matching) > int(c.env.System().AdHocSettings().MaxParticipants) {
		return nil, tooManyForAdHoc
	}
	return change, refusal{}
}

// mayModify lets only the creator, or one who could cancel the distress, keep anybody from hearing of it.
func (g *group) mayModify(user string, narrows bool) bool {
	role := g.calls.env.Role(user)
	controls := g.calls.view(user, model.AidControl).Reaches(g.AdHoc.Agency) // New criteria are judged in the creator's view.
	mayNarrow := user == g.AdHoc.Creator || controls && (!g.inDistress() || role.Allows(model.CancelGroupEmergency))
	return role.Allows(model.AdhocCall) && (mayNarrow || !narrows)
}

// countAfter returns how many members a change asks for. In distress, new criteria only fill what room there is.
func (g *group) countAfter(change *participantChange, matching []string) int {
	members := map[string]bool{}
	for _, user := range g.adHoc.members {
		if change.criteria == nil || g.members[user].Standing == model.Member_LISTED {
			members[user] = true
		}
	}
	for _, user := range matching {
		if !g.inDistress() && g.members[user].standing() != model.Member_EXCLUDED {
			members[user] = true
		}
	}
	for _, user := range change.released {
		delete(members, user)
	}
	for _, m := range change.invited {
		members[m.User] = true
	}
	return len(members)
}

// applyChange never takes out the creator, the user who asks, or a member who is itself in distress.
func (g *group) applyChange(user string, change *participantChange) {
	for _, other := range change.released {
		m := g.members[other]
		if other != user && other != g.AdHoc.Creator && m.level() == model.Normal && !m.alerting() && g.calls.env.User(other) != nil {
			g.setStanding(other, model.Member_EXCLUDED)
			g.auditChangeBy(user, model.AuditEvent_ADHOC_LEFT, other)
		}
	}
	for _, record := range change.invited {
		m := g.setStanding(record.User, model.Member_LISTED)
		m.CalledAlias, m.InvitedSession = record.CalledAlias, 0 // One who has hung up or declined is called again.
		g.auditChangeBy(user, model.AuditEvent_ADHOC_ENTERED, record.User)
	}
	if change.criteria == nil {
		return
	}
	if user != "" {
		g.setStanding(user, model.Member_LISTED)
	}
	g.AdHoc.Criteria, g.adHoc.criteria = change.text, change.criteria
	g.calls.journal.Put(g.GroupState)
	g.auditAdHoc(model.AuditEvent_ADHOC_CHANGED, user)
	g.judgeAll()
}

func (g *group) auditChangeBy(user string, kind model.AuditEvent_Kind, member string) {
	e := &model.AuditEvent{Kind: kind, User: member, Group: g.Id, Detail: "by name"}
	if user != "" {
		e.Others = []string{user}
	}
	g.calls.audit(e)
}

// planChange is for a participant's re-INVITE, in a call of any kind.
func (p *participant) planChange(req *model.Message) (apply func(), _ refusal) {
	g := p.calls.groups[p.session.Group]
	if g == nil || g.adHoc == nil {
		return func() {}, refusal{}
	}
	change, r := g.planChange(p.User, req.Body)
	return func() {
		if change != nil {
			g.applyChange(p.User, change)
		}
	}, r
}
