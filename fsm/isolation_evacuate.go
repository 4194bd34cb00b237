package fsm

import (
	"slices"

	"holdfast/fsm/internal/collections"
	"holdfast/internal/call"
	"holdfast/internal/model"
)

// How an isolated shard ends. It evacuates each group, which ends that group's call, offers what it has for a merge, and forgets
// that once the replicated shard has committed it. A private call needs no merge, since it has only one floor. It runs until it ends.

// StopServing is for when another shard serves the groups again. Calls go on until they are evacuated, but nobody more is invited or told.
func (c *Calls) StopServing(now int64) []call.Effect {
	c.now = now
	if !c.isolation.serves {
		return nil
	}
	c.isolation.serves = false
	for _, g := range collections.Sorted(c.groups) {
		g.stopInviting()
	}
	return c.drain()
}

// ServesInIsolation reports whether Inherit has been called, and StopServing not since.
func (c *Calls) ServesInIsolation() bool { return c.isolation.serves }

func (g *group) stopInviting() {
	if s := g.session; s != nil {
		for _, p := range collections.Sorted(s.participants) {
			if p.State == model.Participant_INVITED {
				g.calls.emit(call.Abandon{Leg: p.Id})
				p.remove()
				m := g.ensureMember(p.User)
				m.Moving, m.InvitedSession, m.InvitedCondition, m.MayHearLate = s.Gathers, 0, 0, true
			}
		}
	}
	for _, m := range collections.Sorted(g.members) {
		m.abandonRequests()
	}
}

// Evacuate stops serving the groups whose calls may end now, and those with no call. With moves, those calls go on after the merge.
func (c *Calls) Evacuate(mayEnd func(session uint64) bool, moves bool, now int64) []call.Effect {
	c.now = now
	for _, g := range collections.Sorted(c.groups) {
		if !g.Evacuated && (g.session == nil || mayEnd(g.session.Id)) {
			g.evacuate()
		}
		if !moves && g.MovingCall != nil {
			g.MovingCall = nil
			c.journal.Put(g.GroupState)
		}
	}
	for _, subscriptions := range collections.Sorted(c.subscriptionsOf) {
		for _, w := range subscriptions {
			if w.Ending == "" {
				w.terminate("deactivated") // Its client subscribes again at once (RFC 6665 4.1.3).
			}
		}
	}
	return c.drain()
}

func (g *group) evacuate() {
	c := g.calls
	if s := g.session; s != nil {
		users := g.movingUsers()
		for _, p := range collections.Sorted(s.participants) {
			if p.Telephone == nil && p.State != model.Participant_INVITED {
				users = append(users, p.User)
				g.ensureMember(p.User).MayHearLate = true // A re-INVITE or a 200 may be just ahead of the BYE.
			}
		}
		earlier := s.CloneVT()
		if s.caller != nil {
			s.abort(unavailable)
		} else {
			s.end(nil)
		}
		if len(users) > 0 {
			g.MovingCall = earlier
			for _, user := range users {
				g.ensureMember(user).Moving = true
			}
		}
	}
	for _, m := range collections.Sorted(g.members) {
		m.abandonRequests()
	}
	g.Evacuated = true
	c.deadlines.Set(g, 0)
	c.journal.Put(g.GroupState)
}

// abandonRequests stops repeating what a member was being told. It could otherwise arrive after the other shard's newer word.
func (m *member) abandonRequests() {
	c := m.calls
	requests := m.Invitations
	if m.Notification != nil {
		requests = append(requests, m.Notification)
	}
	for _, r := range requests {
		m.MayHearLate = true
		delete(c.legs, r.Leg)
		c.emit(call.Abandon{Leg: r.Leg})
	}
	m.Invitations, m.Notification, m.Late, m.RetryAt = nil, nil, nil, 0
	c.deadlines.Set(m, 0)
	c.deadlines.Set(lateRequest{m}, 0)
	m.store()
}

// serveAgain also brings back a call that was evacuated, if the quorum is lost again before the merge.
func (g *group) serveAgain() {
	earlier := g.MovingCall
	if g.Evacuated || earlier != nil {
		g.Evacuated, g.MovingCall = false, nil
		g.calls.journal.Put(g.GroupState)
	}
	g.reconcileMembersLater()
	if earlier != nil {
		g.continueCall(earlier, g.movingUsers())
	}
}

func (g *group) movingUsers() (users []string) {
	for _, m := range collections.Sorted(g.members) {
		if m.Moving {
			users = append(users, m.User)
		}
	}
	return users
}

// Offer returns what another shard should merge. With callsUp, it names the calls that are still up here too.
func (c *Calls) Offer(callsUp bool) *model.Merge {
	offer := &model.Merge{Isolation: c.isolation.id}
	for _, g := range collections.Sorted(c.groups) {
		if ours := g.offer(callsUp); len(ours.Members) > 0 || ours.Evacuated {
			offer.Groups = append(offer.Groups, ours)
		}
	}
	for _, e := range collections.Sorted(c.isolation.emergencies) {
		offer.FormerCalls = append(offer.FormerCalls, e.CloneVT())
	}
	if len(c.sessions) == 0 { // Until then a cancellation may still end one, which no merge could undo.
		for _, e := range collections.Sorted(c.privateEmergencies) {
			offer.PrivateEmergencies = append(offer.PrivateEmergencies, e.CloneVT())
		}
	}
	return offer
}

// offer has the inherited presses too, since the other shard must learn what radios here may have been told.
func (g *group) offer(callsUp bool) *model.GroupMerge {
	ours := &model.GroupMerge{Id: g.Id, Evacuated: g.Evacuated, Call: g.MovingCall.CloneVT(), AdHoc: g.AdHoc.CloneVT()}
	var callers []string
	if callsUp && g.session != nil {
		ours.Call, callers = g.session.CloneVT(), g.session.users()
	}
	members := collections.Sorted(g.members)
	// Any member with a record may have been told of distress, and must hear from the other shard how that stands now.
	namesAll := g.Evacuated && slices.ContainsFunc(members, func(m *member) bool { return m.Presses != nil })
	for _, m := range members {
		_, isCaller := slices.BinarySearch(callers, m.User)
		record := &model.Member{User: m.User, Moving: m.Moving && g.Evacuated || isCaller, MayHearLate: m.MayHearLate && g.Evacuated}
		for _, p := range m.Presses {
			record.Presses = append(record.Presses, p.CloneVT())
		}
		if record.Presses != nil {
			record.Location, record.Position, record.AlertCancelledBy = m.Location, m.Position, m.AlertCancelledBy
		}
		record.Standing, record.CalledAlias = m.Standing, m.CalledAlias
		if record.Presses != nil || record.Moving || namesAll || m.Standing != model.Member_OUTSIDE {
			ours.Members = append(ours.Members, record)
		}
	}
	return ours
}

// Forget drops what the replicated shard has merged, unless it has changed since it was offered.
func (c *Calls) Forget(merged *model.Merge) {
	for _, offered := range merged.Groups {
		g := c.groups[offered.Id]
		if g != nil && offered.Evacuated && offered.EqualVT(g.offer(false)) {
			c.forgetGroup(g)
		}
	}
	for _, e := range merged.FormerCalls {
		delete(c.isolation.emergencies, e.Session)
		c.journal.Delete(e)
	}
	for _, e := range merged.PrivateEmergencies {
		if e.EqualVT(c.privateEmergencies[e.User]) {
			delete(c.privateEmergencies, e.User)
			c.journal.Delete(e)
		}
	}
}

// ReleaseMoved ends the legs of the users who have joined their group's call in another shard.
func (c *Calls) ReleaseMoved(elsewhere *model.Merged, now int64) []call.Effect {
	c.now = now
	for _, callers := range elsewhere.GetCalls() {
		g := c.groups[callers.Group]
		if g == nil {
			continue
		}
		for _, user := range callers.Users {
			for _, p := range c.legsIn(g.session, user) {
				if p.joined() && !p.removed() {
					c.emit(call.Release{Leg: p.Id})
					p.session.kind.leave(p, nil)
				}
			}
		}
	}
	return c.drain()
}

// IsEmpty reports whether an isolated shard has nothing left to serve or to offer.
func (c *Calls) IsEmpty() bool {
	return len(c.legs)+len(c.sessions)+len(c.groups)+len(c.privateEmergencies)+len(c.isolation.emergencies)+len(c.messages.byID) == 0
}
