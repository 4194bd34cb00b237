package fsm

import (
	"cmp"
	"slices"

	"holdfast/fsm/internal/collections"
	"holdfast/internal/call"
	"holdfast/internal/model"
)

// Reconciling a group's affiliated members, in or out of its call. After every change they are
// looked at a few at a time, and each is invited or sent a MESSAGE if that is due.

// member is a user's state in a group. It exists only for those who have raised something, or have had something to be told.
type member struct {
	*model.Member
	calls *Calls
	group *group
}

type membership struct {
	group *group
	user  string
}

func (m *member) alerting() bool { return m != nil && m.Alert == model.True }

func (m *member) awaits() bool { return m.Notification != nil || len(m.Invitations) > 0 }

// isBlank reports whether the record has nothing but what the user has confirmed.
func (m *member) isBlank() bool {
	isOwed := m.Receipt != nil || m.Late != nil || m.WithdrawalDue || m.Notice != nil
	return m.Version == 0 && m.Presses == nil && m.Standing == model.Member_OUTSIDE && !isOwed && !m.awaits()
}

func (m *member) isInvitedOn(leg uint64) bool {
	return m != nil && slices.ContainsFunc(m.Invitations, func(r *model.MemberRequest) bool { return r.Leg == leg })
}

func (m *member) store() { m.calls.journal.Put(m.Member) }

func (m *member) level() model.Level {
	if m == nil {
		return model.Normal
	}
	return m.Level
}

// organization returns the mc-org of the member's alerts (TS 24.379 6.3.3.1.12), or "".
func (m *member) organization() string { return m.calls.env.User(m.User).GetOrganization() }

func (m *member) locations() []*model.Part {
	if m.Location == nil {
		return nil
	}
	return []*model.Part{m.Location}
}

func (c *Calls) loadMember(record *model.Member) *member {
	g := c.group(record.Group)
	m := &member{Member: record, calls: c, group: g}
	g.members[m.User] = m
	m.supplyPresses()
	m.indexStanding()
	if m.Version != 0 {
		g.updates = slices.Insert(g.updates, g.updatesAfter(m.Version), m)
	}
	if m.alerting() {
		g.alerts++
	}
	for _, invitation := range m.Invitations {
		c.legs[invitation.Leg] = memberRequest{m} // Its participant, if it still has one, takes the leg over.
	}
	if m.Notification != nil {
		c.legs[m.Notification.Leg] = memberRequest{m}
	}
	c.deadlines.Set(lateRequest{m}, m.Late.GetUntil())
	return m
}

// updatesAfter returns the index of the first update that is later than the version.
func (g *group) updatesAfter(version uint64) int {
	at, _ := slices.BinarySearchFunc(g.updates, version+1, func(m *member, v uint64) int { return cmp.Compare(m.Version, v) })
	return at
}

// ensureMember returns a user's member record. A new one has heard nothing, and needs no cancellations.
func (g *group) ensureMember(user string) *member {
	if m := g.members[user]; m != nil {
		return m
	}
	record := &model.Member{Group: g.Id, User: user, Since: g.Version, AckedCondition: g.ackedConditionOf(user)}
	g.calls.journal.Put(record)
	return g.calls.loadMember(record)
}

// ackedConditionOf returns the condition that a user last confirmed. One without a record knows all but what stands.
func (g *group) ackedConditionOf(user string) uint64 {
	switch m := g.members[user]; {
	case m != nil:
		return m.AckedCondition
	case g.Condition.Level != model.Normal:
		return g.Condition.Version - 1
	}
	return g.Condition.Version
}

// concernsAllMembers reports whether a member without a record has anything coming.
func (g *group) concernsAllMembers() bool {
	invites := g.session != nil && (g.session.invitesMembers() || g.session.Gathers)
	return g.Condition.Level != model.Normal || g.alerts > 0 || invites || g.announcedRegroup() != nil
}

func (g *group) reconcileMembersLater() {
	if g.adHoc != nil { // Those who have left it may still be due a withdrawal.
		for _, m := range collections.Sorted(g.members) {
			g.reconcileMemberLater(m.User)
		}
		return
	}
	if g.Version == 0 && !g.concernsAllMembers() {
		if g.session == nil {
			return
		}
		for _, p := range collections.Sorted(g.session.participants) { // Their implicit affiliations may be unfinished.
			g.reconcileMemberLater(p.User)
		}
		return
	}
	for _, user := range g.config().GetMembers() {
		g.reconcileMemberLater(user)
	}
}

func (g *group) reconcileMemberLater(user string) {
	g.pending[user] = true
	g.calls.pendingMembers.Add(membership{g, user})
}

func (m *member) expire() { m.group.reconcileMemberLater(m.User) }

func (g *group) reconcileMember(user string) {
	c := g.calls
	delete(g.pending, user)
	if g.Evacuated || c.isolation != nil && !c.isolation.serves || c.groups[g.Id] != g {
		return
	}
	defer g.retireIfOver()
	defer g.refuseCallerIfAlone()
	defer g.finishMove(user)
	g.checkAffiliation(user)
	m, affiliated := g.members[user], g.affiliated(user)
	if m == nil && affiliated && g.concernsAllMembers() {
		m = g.ensureMember(user)
	}
	if m == nil {
		return
	}
	if !affiliated && m.isBlank() {
		delete(g.members, user) // If it affiliates again, it starts afresh.
		c.journal.Delete(m.Member)
		return
	}
	if len(c.env.Devices(user)) == 0 || c.env.User(user).GetDisabled() {
		return
	}
	if affiliated && m.dueInvitation() && !c.atGroupCallLimit(user, g.Id) {
		g.session.invite(&model.Participant{
			User: user, Contact: c.deviceOf(user, ""), RingDeadline: c.now + c.env.System().RingTimeout,
			Direct: g.adHoc != nil, // Connect has no session type for an ad hoc call, and no place for its criteria.
		})
	}
	m.notifyIfDue(affiliated)
}

// affiliated includes an implicit affiliation that the directory does not show yet.
func (g *group) affiliated(user string) bool {
	c := g.calls
	return g.config().Affiliates(user, c.env.Affiliation(user)) || len(c.legsIn(g.session, user)) > 0
}

// checkAffiliation finishes a participant's implicit affiliation, and ends the leg of one who has de-affiliated.
func (g *group) checkAffiliation(user string) {
	c := g.calls
	affiliation := c.env.Affiliation(user)
	listed := g.config().Affiliates(user, affiliation)
	for _, p := range c.legsIn(g.session, user) {
		switch {
		case p.removed(): // The session ended with the leg before.
		case p.Affiliating && listed:
			p.Affiliating, p.Affiliation = false, affiliation.GetVersion()
			p.store()
		case p.Affiliating:
			g.affiliate(user)
		case !listed && affiliation.GetVersion() > p.Affiliation: // A new leader's directory may be behind, but is never ahead.
			c.emit(call.Release{Leg: p.Id})
			p.session.kind.leave(p, nil)
		}
	}
}

// memberJoined follows a member's own INVITE, which affiliates it (TS 24.379 10.1.2.3.1.1).
func (g *group) memberJoined(p *participant, config *model.Group) {
	p.Affiliating = p.Telephone == nil && !config.Affiliates(p.User, p.calls.env.Affiliation(p.User))
	p.progress().Set(g.ackedConditionOf(p.User))
	if m := g.members[p.User]; m != nil && (m.Unreached || m.RefusedCondition != 0) {
		m.Unreached, m.RefusedCondition = false, 0
		m.store()
	}
	g.reconcileMemberLater(p.User)
}

// memberLeft keeps a member who left or declined from being called straight back.
func (g *group) memberLeft(user string) {
	if g.concernsAllMembers() {
		m := g.ensureMember(user)
		m.Unreached = false // It may have lost another leg before, and have been in the call all the same.
		m.markInvited()
	}
	g.reconcileMemberLater(user)
}

func (m *member) markInvited() {
	m.InvitedSession, m.InvitedCondition = m.group.session.Id, m.group.Condition.Version
	m.store()
}

// markUnreached notes that a member is not in the call of an emergency or imminent peril, through no choice of its own.
func (m *member) markUnreached() {
	if m != nil && m.group.Condition.Level != model.Normal {
		m.Unreached = true
		m.store()
	}
}

// mayBeInReach is for a sign that there is a new way to the member. What has not got through is then tried again at once.
func (m *member) mayBeInReach() {
	if m == nil {
		return
	}
	if m.RetryAt != 0 {
		m.RetryAt = m.calls.now
	}
	if m.Unreached && m.InvitedCondition != 0 {
		m.InvitedCondition = 0
		m.store()
	}
}

// inviteThoseOnlyTold is for the first call of a condition that was raised without one. The members have had only a MESSAGE.
func (g *group) inviteThoseOnlyTold() {
	for _, m := range collections.Sorted(g.members) {
		if m.InvitedCondition != g.Condition.Version {
			m.markUnreached()
		}
	}
}

// dueInvitation holds once for each prearranged call, and once for each emergency or imminent peril, until that has got through.
func (m *member) dueInvitation() bool {
	s, condition := m.group.session, m.group.Condition
	if s == nil || len(m.calls.legsIn(s, m.User)) > 0 || len(s.participants) >= int(m.group.config().GetMaxParticipants()) {
		return false
	}
	if m.group.isSuperseded() && condition.Level == model.Normal { // The call is about to end.
		return false
	}
	missing := m.Unreached || m.AckedCondition != condition.Version
	return m.Moving || s.invitesMembers() && m.InvitedSession != s.Id ||
		condition.Level != model.Normal && missing && m.InvitedCondition != condition.Version
}

func (g *group) memberInvited(p *participant) *member {
	m := g.ensureMember(p.User)
	m.Invitations = append(m.Invitations, &model.MemberRequest{Leg: p.Id, Condition: g.Condition.Version})
	m.Unreached, m.Moving = false, false
	m.markInvited()
	return m
}
