package fsm

import (
	"cmp"
	"slices"

	"holdfast/internal/call"
	"holdfast/internal/model"
)

// Reconciling a group's affiliated members, in or out of its call. Each is reviewed
// after every change, a few at a time, and is then invited or paged if that is due.

// member exists only for users who have had something to say or to hear.
type member struct {
	*model.Member
	group *group
}

type membership struct {
	group *group
	user  string
}

func (m *member) alerting() bool { return m != nil && m.Alert == model.True }

func (m *member) awaits() bool { return m.Notification != nil || len(m.Invitations) > 0 }

func (m *member) level() model.Level {
	if m == nil {
		return model.Normal
	}
	return m.Level
}

func (m *member) locations() []*model.Part {
	if m.Location == nil {
		return nil
	}
	return []*model.Part{m.Location}
}

func (c *Calls) loadMember(record *model.Member) *member {
	g := c.group(record.Group)
	m := &member{record, g}
	g.members[m.User] = m
	if m.Version != 0 {
		g.updates = slices.Insert(g.updates, g.updatesAfter(m.Version), m)
	}
	if m.alerting() {
		g.alerts++
	}
	for _, invitation := range m.Invitations {
		c.awaited[invitation.Leg] = m
	}
	if m.Notification != nil {
		c.awaited[m.Notification.Leg] = m
	}
	c.deadlines.Set(lateRequest{m}, m.Late.GetUntil())
	return m
}

// updatesAfter returns the index of the first news that is later than the version.
func (g *group) updatesAfter(version uint64) int {
	at, _ := slices.BinarySearchFunc(g.updates, version+1, func(m *member, v uint64) int { return cmp.Compare(m.Version, v) })
	return at
}

// ensureMember returns a user's member record. A new one has heard nothing, and needs no cancellations.
func (c *Calls) ensureMember(g *group, user string) *member {
	if m := g.members[user]; m != nil {
		return m
	}
	record := &model.Member{Group: g.Id, User: user, Since: g.Version, AckedCondition: g.ackedConditionOf(user)}
	c.journal.Put(record)
	return c.loadMember(record)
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
	return g.Condition.Level != model.Normal || g.alerts > 0 || g.session != nil && g.session.Type == model.Prearranged
}

func (c *Calls) reconcileMembersLater(g *group) {
	if g.Version == 0 && !g.concernsAllMembers() {
		if g.session == nil {
			return
		}
		for _, p := range sorted(g.session.participants) { // Their implicit affiliations may be unfinished.
			c.reconcileMemberLater(g, p.User)
		}
		return
	}
	for _, user := range c.env.Group(g.Id).GetMembers() {
		c.reconcileMemberLater(g, user)
	}
}

func (c *Calls) reconcileMemberLater(g *group, user string) {
	g.pending[user] = true
	c.pendingMembers.Add(membership{g, user})
}

func (m *member) expire(c *Calls) { c.reconcileMemberLater(m.group, m.User) }

func (c *Calls) reconcileMember(next membership) {
	g, user := next.group, next.user
	delete(g.pending, user)
	defer c.refuseCallerIfAlone(g)
	c.checkAffiliation(g, user)
	m, affiliated := g.members[user], c.affiliated(g, user)
	if m == nil && affiliated && g.concernsAllMembers() {
		m = c.ensureMember(g, user)
	}
	if m == nil {
		return
	}
	if !affiliated && m.Version == 0 && m.Receipt == nil && m.Late == nil && !m.awaits() {
		delete(g.members, user) // If it affiliates again, it starts afresh.
		c.journal.Delete(m.Member)
		return
	}
	if len(c.env.Devices(user)) == 0 || c.env.User(user).GetDisabled() {
		return
	}
	if affiliated && c.dueInvitation(m) {
		c.invite(g.session, &model.Participant{User: user, Contact: c.deviceOf(user, ""), RingDeadline: c.now + c.env.System().RingTimeout})
	}
	c.notifyIfDue(m, affiliated)
}

// deviceOf returns the contact of the named client, or else of the one that affiliated. For neither it returns "", the newest.
func (c *Calls) deviceOf(user, client string) string {
	client = cmp.Or(client, c.env.Affiliation(user).GetPublication().GetClientId())
	for _, device := range c.env.Devices(user) {
		if client != "" && device.Instance == client {
			return device.Contact
		}
	}
	return ""
}

// affiliated includes an implicit affiliation that the directory does not show yet.
func (c *Calls) affiliated(g *group, user string) bool {
	return c.env.Group(g.Id).Affiliates(user, c.env.Affiliation(user)) || len(c.legsIn(g.session, user)) > 0
}

// checkAffiliation finishes a participant's implicit affiliation, and ends the leg of one who has de-affiliated.
func (c *Calls) checkAffiliation(g *group, user string) {
	affiliation := c.env.Affiliation(user)
	listed := c.env.Group(g.Id).Affiliates(user, affiliation)
	for _, p := range c.legsIn(g.session, user) {
		switch {
		case c.participants[p.Id] == nil: // The session ended with the leg before.
		case p.Affiliating && listed:
			p.Affiliating, p.Affiliation = false, affiliation.GetVersion()
			c.journal.Put(p.Participant)
		case p.Affiliating:
			c.emit(call.Affiliate{User: user, Group: g.Id})
		case !listed && affiliation.GetVersion() > p.Affiliation: // A new leader's directory may be behind, but is never ahead.
			c.emit(call.Release{Leg: p.Id})
			c.leave(p, nil)
		}
	}
}

// memberJoined follows a member's own INVITE, which affiliates it (TS 24.379 10.1.2.3.1.1).
func (c *Calls) memberJoined(p *participant, config *model.Group) {
	g := p.session.group
	p.Affiliating = !config.Affiliates(p.User, c.env.Affiliation(p.User))
	p.Acked.Version = g.ackedConditionOf(p.User)
	c.reconcileMemberLater(g, p.User)
}

// memberLeft keeps a member who left or declined from being called straight back.
func (c *Calls) memberLeft(g *group, user string) {
	if g.concernsAllMembers() {
		c.markInvited(c.ensureMember(g, user))
	}
	c.reconcileMemberLater(g, user)
}

func (c *Calls) markInvited(m *member) {
	m.InvitedSession, m.InvitedCondition = m.group.session.Id, m.group.Condition.Version
	c.journal.Put(m.Member)
}

// dueInvitation holds once for each prearranged call, and once for each emergency or imminent peril.
func (c *Calls) dueInvitation(m *member) bool {
	s, condition := m.group.session, m.group.Condition
	if s == nil || len(c.legsIn(s, m.User)) > 0 || len(s.participants) >= int(c.env.Group(m.Group).GetMaxParticipants()) {
		return false
	}
	return s.Type == model.Prearranged && m.InvitedSession != s.Id ||
		condition.Level != model.Normal && m.AckedCondition != condition.Version && m.InvitedCondition != condition.Version
}

func (c *Calls) invited(p *participant) *member {
	m := c.ensureMember(p.session.group, p.User)
	m.Invitations, c.awaited[p.Id] = append(m.Invitations, &model.MemberRequest{Leg: p.Id, Condition: m.group.Condition.Version}), m
	c.markInvited(m)
	return m
}
