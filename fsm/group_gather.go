package fsm

import (
	"holdfast/internal/call"
	"holdfast/internal/model"
)

// Bringing the participants of a group's call in one shard into its call in another: into an isolated call, and back.
// A dialog cannot move between the two, so each of them is marked as moving, and is then invited.

// continueCall gathers users into the group's call. If there is none, it starts one that is like the earlier call.
func (g *group) continueCall(earlier *model.Session, users []string) {
	c := g.calls
	if len(g.config().GetMembers()) == 0 {
		return
	}
	if g.session == nil {
		config := g.config()
		record := &model.Session{
			Type: groupType(config), Group: g.Id, Caller: earlier.Caller, CallingAlias: earlier.CallingAlias, Broadcast: earlier.Broadcast,
			Audio: earlier.Audio.CloneVT(), Queueing: config.Queueing, MaxTalkTime: config.MaxTalkTime,
			Commencement: model.Commencement_AUTOMATIC,
		}
		if config.Prearranged {
			record.HangTime = config.HangTime
		}
		c.startSession(record, c.env.Slot(g.Id)).audit(model.AuditEvent_CALL_STARTED, record.Caller)
		g.gatherFormerParticipants()
		if g.Condition.Level != model.Normal {
			g.inviteThoseOnlyTold()
		}
	}
	g.gather(users)
}

// gather marks users as moving. One that has a leg here may have hung it up while this shard could not hear that,
// or have had the other shard's answer to the INVITE that made it. So the leg gets a re-INVITE, and if that fails, the user is invited.
func (g *group) gather(users []string) {
	s := g.session
	s.Gathers = true
	s.store()
	for _, user := range users {
		if !g.config().HasMember(user) {
			continue
		}
		m := g.ensureMember(user)
		m.Moving = true
		m.store()
		for _, p := range g.calls.legsIn(s, user) {
			if p.joined() {
				p.Outdated = true
				p.store()
				g.calls.emit(call.Doubt{Leg: p.Id})
				p.requestReconcile()
			}
		}
	}
	g.reconcileMembersLater()
}

func (p *participant) isMoving() bool {
	if !p.session.Gathers {
		return false
	}
	m := p.calls.groups[p.session.Group].members[p.User]
	return m != nil && m.Moving
}

func (m *member) stopMoving() {
	if m != nil && m.Moving {
		m.Moving = false
		m.store()
	}
}

// awaitsDevice reports whether a moving user is invited later, when it registers again. A heal moves floating addresses, so a device
// is often between two connections just then. An isolated shard would hand such a user over as moving, though it may have left since.
func (g *group) awaitsDevice(user string) bool {
	return g.calls.isolation == nil && g.session.Gathers && len(g.calls.env.Devices(user)) == 0
}

// finishMove follows the reconciling of a member. One that has a device and yet no leg by now cannot be invited.
// A call that nobody has come to is ended.
func (g *group) finishMove(user string) {
	s := g.session
	if s == nil || !s.Gathers {
		return
	}
	if len(g.calls.legsIn(s, user)) == 0 && !g.awaitsDevice(user) {
		g.members[user].stopMoving()
	}
	if len(s.participants) == 0 && len(g.pending) == 0 {
		s.end(nil)
	}
}

// isGathering reports whether the call still waits for somebody, so that it must not end for lack of participants.
func (g *group) isGathering() bool {
	s := g.session
	if !s.Gathers {
		return false
	}
	for _, m := range g.members {
		if m.Moving && (g.pending[m.User] || len(g.calls.legsIn(s, m.User)) > 0) {
			return true
		}
	}
	return len(s.participants) > s.joined
}
