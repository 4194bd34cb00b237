package fsm

import (
	"cmp"
	"slices"

	"holdfast/internal/call"
	"holdfast/internal/model"
	"holdfast/internal/timers"
)

// Reconciling a group's affiliated members, in or out of its call: each is invited
// when it is due, and sent a MESSAGE for each thing that it has not confirmed. What a
// MESSAGE says is read from the state as it is sent, so what was cancelled cannot return.

const (
	firstPageRetry   = 2 * model.Second
	longestPageRetry = model.Minute
)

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

func (m *member) awaits() bool { return m.Page != nil || len(m.Invitations) > 0 }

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
		g.news = slices.Insert(g.news, g.newsAfter(m.Version), m)
	}
	if m.alerting() {
		g.alerts++
	}
	for _, invitation := range m.Invitations {
		c.awaited[invitation.Leg] = m
	}
	if m.Page != nil {
		c.awaited[m.Page.Leg] = m
	}
	return m
}

// newsAfter returns the index of the first news that is later than the version.
func (g *group) newsAfter(version uint64) int {
	at, _ := slices.BinarySearchFunc(g.news, version+1, func(m *member, v uint64) int { return cmp.Compare(m.Version, v) })
	return at
}

// enrol returns a user's member record. A new one has heard nothing, and needs no cancellations.
func (c *Calls) enrol(g *group, user string) *member {
	if m := g.members[user]; m != nil {
		return m
	}
	record := &model.Member{Group: g.Id, User: user, Since: g.Version, ToldCondition: g.toldOf(user)}
	c.journal.Put(record)
	return c.loadMember(record)
}

// toldOf returns the condition that a user last confirmed. One without a record knows all but what stands.
func (g *group) toldOf(user string) uint64 {
	switch m := g.members[user]; {
	case m != nil:
		return m.ToldCondition
	case g.Condition.Level != model.Normal:
		return g.Condition.Version - 1
	}
	return g.Condition.Version
}

// concerns reports whether a member without a record has anything coming.
func (g *group) concerns() bool {
	return g.Condition.Level != model.Normal || g.alerts > 0 || g.session != nil && g.session.Type == model.Prearranged
}

func (c *Calls) reviewMembers(g *group) {
	if g.Version == 0 && !g.concerns() {
		for _, p := range sorted(g.session.participants()) { // Their implicit affiliations may be unfinished.
			c.reviewLater(g, p.User)
		}
		return
	}
	for _, user := range c.env.Group(g.Id).GetMembers() {
		c.reviewLater(g, user)
	}
}

func (s *session) participants() map[uint64]*participant {
	if s == nil {
		return nil
	}
	return s.legs
}

func (c *Calls) reviewLater(g *group, user string) {
	g.unseen[user] = true
	c.reviews.Add(membership{g, user})
}

func (m *member) ring(c *Calls) { c.reviewLater(m.group, m.User) }

func (c *Calls) reviewNext(next membership) {
	g, user := next.group, next.user
	delete(g.unseen, user)
	defer c.giveUpCaller(g)
	c.checkAffiliation(g, user)
	m, affiliated := g.members[user], c.affiliated(g, user)
	if m == nil && affiliated && g.concerns() {
		m = c.enrol(g, user)
	}
	if m == nil {
		return
	}
	if !affiliated && m.Version == 0 && m.Receipt == nil && !m.awaits() {
		delete(g.members, user) // If it affiliates again, it starts afresh.
		c.journal.Delete(m.Member)
		return
	}
	if !c.env.Reachable(user) || c.env.User(user).GetDisabled() {
		return
	}
	if affiliated && c.dueInvitation(m) {
		c.invite(g.session, user, c.now+c.env.System().RingTimeout)
	}
	c.pageIfDue(m, affiliated)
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
			c.leave(p)
		}
	}
}

// memberJoined follows a member's own INVITE, which affiliates it (TS 24.379 10.1.2.3.1.1).
func (c *Calls) memberJoined(p *participant, config *model.Group) {
	g := p.session.group
	p.Affiliating = !config.Affiliates(p.User, c.env.Affiliation(p.User))
	p.Told.Version = g.toldOf(p.User)
	c.reviewLater(g, p.User)
}

// memberLeft keeps a member who left or declined from being called straight back.
func (c *Calls) memberLeft(g *group, user string) {
	if g.concerns() {
		c.markCalled(c.enrol(g, user))
	}
	c.reviewLater(g, user)
}

func (c *Calls) markCalled(m *member) {
	m.CalledSession, m.CalledCondition = m.group.session.Id, m.group.Condition.Version
	c.journal.Put(m.Member)
}

// dueInvitation holds once for each prearranged call, and once for each emergency or imminent peril.
func (c *Calls) dueInvitation(m *member) bool {
	s, condition := m.group.session, m.group.Condition
	if s == nil || len(c.legsIn(s, m.User)) > 0 || len(s.legs) >= int(c.env.Group(m.Group).GetMaxParticipants()) {
		return false
	}
	return s.Type == model.Prearranged && m.CalledSession != s.Id ||
		condition.Level != model.Normal && m.ToldCondition != condition.Version && m.CalledCondition != condition.Version
}

func (c *Calls) invited(p *participant) *member {
	m := c.enrol(p.session.group, p.User)
	m.Invitations, c.awaited[p.Id] = append(m.Invitations, &model.Page{Leg: p.Id, Condition: m.group.Condition.Version}), m
	c.markCalled(m)
	return m
}

// toldCondition records the condition that a user last confirmed. That may be an old one, whose message came late.
func (c *Calls) toldCondition(g *group, user string, version uint64) {
	if g.members[user] == nil && g.Condition.Level == model.Normal {
		return
	}
	if m := c.enrol(g, user); m.ToldCondition != version {
		m.ToldCondition = version
		c.journal.Put(m.Member)
		c.reviewLater(g, user)
	}
}

// toldAlert has the member told again whatever may have overtaken the alert that a leg has now confirmed.
func (c *Calls) toldAlert(p *participant) {
	if p.Alerted == 0 {
		return
	}
	if m := p.session.group.members[p.User]; m != nil && m.ToldDistress > p.Alerted {
		m.ToldDistress = p.Alerted
		c.journal.Put(m.Member)
		c.reviewLater(m.group, m.User)
	}
	p.Alerted = 0
	c.journal.Put(p.Participant)
}

// stopAwaiting notes that an INVITE or MESSAGE of ours is no longer being retransmitted.
func (c *Calls) stopAwaiting(leg uint64) {
	m := c.awaited[leg]
	if m == nil {
		return
	}
	delete(c.awaited, leg)
	if i := slices.IndexFunc(m.Invitations, func(p *model.Page) bool { return p.Leg == leg }); i >= 0 {
		c.retell(m, m.Invitations[i].Condition)
		m.Invitations = slices.Delete(m.Invitations, i, i+1)
	} else {
		c.retell(m, m.Page.Condition)
		m.Page = nil
	}
	c.journal.Put(m.Member)
	c.reviewLater(m.group, m.User)
}

// retell allows for a request that was sent under an earlier condition, and may have arrived after the present one.
func (c *Calls) retell(m *member, sentUnder uint64) {
	if sentUnder == m.group.Condition.Version {
		return
	}
	m.ToldCondition = min(m.ToldCondition, sentUnder)
	for _, p := range c.legsIn(m.group.session, m.User) {
		p.Told.Version, p.Telling = min(p.Told.Version, sentUnder), nil
		c.journal.Put(p.Participant)
		c.review(p)
	}
}

// confirmAlert tells the sender of a MESSAGE what became of its alert (TS 24.379 6.3.3.1.20).
func (c *Calls) confirmAlert(g *group, user string, asked *model.Info, verdict ruling) {
	m := c.enrol(g, user)
	m.Receipt = &model.Info{
		RequestUri: user, CallingGroup: g.Id, ClientId: asked.ClientId, OriginatedBy: asked.OriginatedBy,
		Alert: cmp.Or(verdict.followUp.GetAlert(), asked.Alert), AlertReceived: model.True,
	}
	m.RetryAt = 0
	c.journal.Put(m.Member)
	c.reviewLater(g, user)
}

// pageIfDue sends one MESSAGE at a time, and none behind an INVITE that may yet overtake it.
func (c *Calls) pageIfDue(m *member, affiliated bool) {
	if m.awaits() {
		return
	}
	if m.RetryAt != 0 && !timers.Due(m.RetryAt, c.now) {
		c.deadlines.Set(m, m.RetryAt)
		return
	}
	page, body := c.nextPage(m, affiliated)
	if page == nil {
		return
	}
	page.Leg, page.Condition = c.env.NewID(c.env.Slot(m.Group)), m.group.Condition.Version
	m.Page, m.RetryAt, c.awaited[page.Leg] = page, 0, m
	c.journal.Put(m.Member)
	body.Info.RequestUri, body.Info.CallingGroup = m.User, m.Group
	c.emit(call.Page{Leg: page.Leg, User: m.User, Content: &model.Content{Body: body}})
}

// nextPage returns the first thing that only a MESSAGE can tell the member, or nil.
func (c *Calls) nextPage(m *member, affiliated bool) (*model.Page, *model.Body) {
	g := m.group
	if r := m.Receipt; r != nil && r.Alert != model.Indicate(g.members[cmp.Or(r.OriginatedBy, m.User)].alerting()) {
		m.Receipt = nil // It is no longer true.
		c.journal.Put(m.Member)
	}
	if m.Receipt != nil {
		return &model.Page{Receipt: m.Receipt}, &model.Body{Info: m.Receipt.CloneVT()}
	}
	if !affiliated {
		return nil, nil
	}
	if m.ToldCondition != g.Condition.Version {
		if slices.ContainsFunc(c.legsIn(g.session, m.User), (*participant).learnsCondition) {
			return nil, nil // Later news must not overtake it.
		}
		body := &model.Body{Info: stateCondition(g.Condition, m.ToldCondition, g.cause())}
		if body.Info.Alert == model.True {
			body.Others = g.cause().locations()
		}
		return &model.Page{}, body
	}
	for _, other := range g.news[g.newsAfter(m.ToldDistress):] {
		if info := distressInfo(other, m); info != nil && other != g.cause() {
			return &model.Page{Distress: other.Version}, &model.Body{Info: info, Others: other.locations()}
		}
		m.ToldDistress = other.Version
		c.journal.Put(m.Member)
	}
	return nil, nil
}

// learnsCondition reports whether the leg's own dialog brings it the present condition.
func (p *participant) learnsCondition() bool {
	return p.State != model.Participant_INVITED || p.Told.Version == p.session.condition().Version
}

// distressInfo returns what a reader should hear of a member's distress, or nil (TS 24.379 6.3.3.1.11, 6.3.3.1.12).
func distressInfo(m, reader *member) *model.Info {
	info := indicate(&model.Info{CallingUser: m.User}, m.Level, model.True)
	switch cancelled := m.Alert == model.False && m.Version > reader.Since; {
	case m.alerting() && m != reader:
		info.Alert = model.True
	case cancelled && m.AlertCancelledBy == m.User && m != reader:
		info.Alert = model.False
	case cancelled && m.AlertCancelledBy != reader.User:
		info = &model.Info{CallingUser: m.AlertCancelledBy, OriginatedBy: m.User, Alert: model.False}
	case m.Level == model.Normal || m == reader:
		return nil
	}
	return info
}

// pageAnswered takes the final response to a MESSAGE. One that did not arrive is tried again, less and less often.
func (c *Calls) pageAnswered(leg uint64, res *model.Message) {
	m := c.awaited[leg]
	if m == nil || m.Page.GetLeg() != leg {
		return
	}
	page := m.Page
	c.journal.Put(m.Member)
	if !heard(res) {
		m.RetryAt = c.now + min(firstPageRetry<<min(m.Retries, 8), longestPageRetry)
		m.Retries++
		return
	}
	m.Retries = 0
	switch {
	case page.Receipt != nil:
		if page.Receipt.EqualVT(m.Receipt) {
			m.Receipt = nil
		}
	case page.Distress != 0:
		m.ToldDistress = page.Distress
	default:
		m.ToldCondition = page.Condition
	}
}
