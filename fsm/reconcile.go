package fsm

import (
	"holdfast/internal/call"
	"holdfast/internal/machine/timers"
	"holdfast/internal/model"
)

// Nobody is notified once and then forgotten. Each leg records what it has
// confirmed, and Reconcile sends the difference whenever its dialog is free.
// An upgrade, a cancellation, a late entry, glare and a takeover are all the same to it.

// Reconcile sends a free leg what it lacks. stale says that the dialog needs a
// request anyway: our addresses have changed, or a refresh is due.
func (c *Calls) Reconcile(leg uint64, stale bool, now int64) []call.Effect {
	c.now = now
	if s := c.subscriptions[leg]; s != nil {
		c.reconcileSubscription(s, stale)
	} else if b := c.bridges[leg]; b != nil {
		c.reconcileBridge(b, leg, stale)
	} else if p := c.participants[leg]; p != nil && p.joined() {
		c.reconcileParticipant(p, stale)
	}
	return c.drain()
}

func (c *Calls) requestReconcile(p *participant) {
	condition := p.session.condition()
	c.emit(call.Reconcile{Leg: p.Id, Urgent: condition.Level != model.Normal || condition.Version != p.Acked.Version})
}

func (s *session) syncState() *model.SyncState {
	return &model.SyncState{Version: s.condition().Version, Priority: s.condition().Level}
}

func (c *Calls) reconcileParticipant(p *participant, stale bool) {
	s, wanted := p.session, p.session.syncState()
	if stale || p.Outdated || !p.Plain && !p.Acked.EqualVT(wanted) {
		p.InFlight, p.FollowingUp, p.Moved, p.Outdated = wanted, false, p.Moved || stale, false
		c.journal.Put(p.Participant)
		c.emit(call.Reinvite{Leg: p.Id, Content: c.describe(p)})
		return
	}
	if p.Moved {
		c.announceFloor(p)
	}
	if timers.Due(p.ProbeAt, c.now) {
		if !c.isPartner(p.User) {
			p.InFlight, p.FollowingUp = wanted, false
			c.journal.Put(p.Participant)
			c.emit(call.Reinvite{Leg: p.Id, Content: &model.Content{Session: s.Id, Body: &model.Body{Media: c.ourMedia(p)}, Priority: wanted.Priority.Enum()}})
			return
		}
		p.ProbeAt = 0
		c.journal.Put(p.Participant)
	}
	if s.group != nil {
		// Only now, with no ACK outstanding, is it certain that a 200 of ours arrived.
		c.ackCondition(s.group, p.User, wanted.Version)
		if p.ProbeAt != 0 {
			c.deadlines.Set(p, p.ProbeAt)
		} else {
			c.ackAlert(p)
		}
	}
	if p.FollowUp == nil {
		return
	}
	if affirmed := levelOf(p.FollowUp); affirmed != model.Normal && affirmed != s.condition().Level {
		p.FollowUp = nil // It would bring back what was cancelled since.
	} else {
		p.FollowingUp = true
		c.emit(call.Inform{Leg: p.Id, Content: &model.Content{Body: &model.Body{Info: p.FollowUp}}})
	}
	c.journal.Put(p.Participant)
}

func (c *Calls) participantConfirmed(p *participant, res *model.Message) {
	switch {
	case p.FollowingUp:
		p.FollowUp, p.FollowingUp = nil, false
	case p.InFlight != nil:
		if p.InFlight.Version != p.Acked.Version || res.GetUnconfirmed() {
			c.markUnsure(p)
		} else if timers.Due(p.ProbeAt, c.now) {
			p.ProbeAt = 0
		}
		p.Acked, p.InFlight = p.InFlight, nil
	}
	if p.Moved {
		c.announceFloor(p)
	}
	c.journal.Put(p.Participant)
}

// announceFloor repeats the floor's state to a leg that is now sure to listen.
func (c *Calls) announceFloor(p *participant) {
	p.Moved = false
	c.addMediaLeg(p, true)
	c.journal.Put(p.Participant)
}

// describe returns an INVITE's or re-INVITE's account of the whole call (TS 24.379 6.3.3.1.6, 6.3.3.1.10).
func (c *Calls) describe(p *participant) *model.Content {
	s := p.session
	content := &model.Content{Session: s.Id, Body: &model.Body{Media: c.ourMedia(p)}}
	if p.Plain {
		return content
	}
	content.Priority = s.condition().Level.Enum()
	// Both systems of a private call rule on its emergency. To repeat it could undo a cancellation that is on its way.
	if s.group == nil && p.joined() && p.Acked.Version == s.Condition.Version && c.isPartner(p.User) {
		return content
	}
	content.Body.Info = c.conditionInfo(p)
	if s.group != nil && content.Body.Info.Alert == model.True {
		content.Body.Others = s.group.conditionSender().locations()
	}
	return content
}

// conditionInfo names the call and its condition, for a message that is about to go to the leg.
func (c *Calls) conditionInfo(p *participant) *model.Info {
	s := p.session
	info := stateCondition(s.condition(), p.Acked.Version, p.sureVersion(), s.group.conditionSender())
	info.SessionType, info.RequestUri, info.CallingGroup = s.Type, p.User, s.Group
	if s.Broadcast {
		info.Broadcast = model.True
	}
	if s.Alert && p.Acked.Version != s.Condition.Version {
		info.Alert = model.True
	} else if info.Alert != model.Absent && p.StatedAlert == 0 && (p.State != model.Participant_INVITED || p.Trunk) {
		p.StatedAlert = s.condition().Version
	}
	return info
}

// stateCondition returns what stands. For a reader who last confirmed an older version
// it adds what has ended since, and the alert that was raised or cancelled in the same breath.
func stateCondition(condition *model.Condition, told, sure uint64, cause *member) *model.Info {
	info := &model.Info{}
	if condition.EmergencyEnded > sure {
		info.Emergency = model.False
	}
	if condition.ImminentPerilEnded > sure && condition.Level != model.Emergency {
		info.ImminentPeril = model.False
	}
	update := told != condition.Version
	if update || condition.Level != model.Normal {
		info.CallingUser = condition.By
	}
	if update && cause != nil && (cause.alerting() || condition.Level == model.Normal) {
		info.Alert = cause.Alert
	}
	return indicate(info, condition.Level, model.True)
}

// conditionSender returns the member whose latest news came with the group's condition, or nil.
func (g *group) conditionSender() *member {
	if g == nil {
		return nil
	}
	if m := g.members[g.Condition.By]; m != nil && m.Version == g.Condition.Version {
		return m
	}
	return nil
}
