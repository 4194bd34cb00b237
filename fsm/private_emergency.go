package fsm

import (
	"slices"

	"holdfast/internal/model"
)

// The emergency of a private call, and the state that outlives it (TS 24.379 11.1.1.4.3, 11.1.1.4.4).

// maxPrivateEmergencies is for one user; the oldest makes way.
const maxPrivateEmergencies = 32

func refusePrivateEmergency(asked *model.Info) refusal {
	info := &model.Info{Emergency: model.False}
	if asked.Alert == model.True {
		info.Alert = model.False
	}
	return refusal{status: 403, info: info}
}

// beginPrivateEmergency returns what an INFO must say, if the alert was asked and is not allowed.
func (c *Calls) beginPrivateEmergency(s *session, user string, asked *model.Info) (followUp *model.Info) {
	s.Condition = c.succeed(s.Condition, model.Emergency, user, s.Condition.Version+1)
	s.Alert = asked.Alert == model.True && (c.foreign(user) || c.env.Role(user).Allows(model.EmergencyAlert))
	c.journal.Put(s.Session)
	c.noteCall(model.AuditEvent_EMERGENCY_RAISED, s, user)
	if s.Alert {
		c.noteCall(model.AuditEvent_ALERT_RAISED, s, user)
	}
	if asked.Alert == model.True && !s.Alert {
		return &model.Info{Emergency: model.True, Alert: model.False}
	}
	return nil
}

// rulePrivate raises or cancels the emergency of a running call.
func (c *Calls) rulePrivate(p *participant, info *model.Info) ruling {
	s, far, role := p.session, p.other(), c.env.Role(p.User)
	standing := s.Condition.Level == model.Emergency
	stored := standing || c.inPrivateEmergency(p.User, far.User) || c.inPrivateEmergency(far.User, p.User)
	r := ruling{changed: true}
	switch asked := info.GetEmergency(); {
	case asked == model.True && !role.Allows(model.EmergencyPrivateCall) && !standing:
		return ruling{refusal: refusePrivateEmergency(info)}
	case asked == model.True && !standing:
		r.raised, r.followUp = true, c.beginPrivateEmergency(s, p.User, info)
		c.enterPrivateEmergency(p.User, far.User)
	case asked == model.False && standing && !role.Allows(model.CancelPrivateEmergency):
		return ruling{refusal: refusal{status: 403, info: &model.Info{Emergency: model.True}}}
	case asked == model.False && stored && role.Allows(model.CancelPrivateEmergency):
		if c.concludePrivate(s, p.User); !standing {
			return ruling{}
		}
	default:
		return ruling{}
	}
	c.seat(far, false)
	c.review(far)
	return r
}

// concludePrivate ends the call's emergency, if it has one, and that stored between its users.
func (c *Calls) concludePrivate(s *session, by string) {
	var users []string
	for _, p := range sorted(s.legs) {
		c.leavePrivateEmergency(s.Caller, p.User)
		c.leavePrivateEmergency(p.User, s.Caller)
		if p.User != by {
			users = append(users, p.User)
		}
	}
	c.noteCall(model.AuditEvent_EMERGENCY_CANCELLED, s, by, users...)
	if s.Condition.Level == model.Emergency {
		s.Condition, s.Alert = c.succeed(s.Condition, model.Normal, by, s.Condition.Version+1), false
		c.journal.Put(s.Session)
	}
}

func (c *Calls) inPrivateEmergency(user, with string) bool {
	return slices.Contains(c.emergencies[user].GetWith(), with)
}

func (c *Calls) enterPrivateEmergency(user, with string) {
	if c.inPrivateEmergency(user, with) {
		return
	}
	others := c.emergencies[user].GetWith()
	c.emergencies[user] = &model.PrivateEmergency{User: user, With: append(others[max(0, len(others)+1-maxPrivateEmergencies):], with)}
	c.journal.Put(c.emergencies[user])
}

func (c *Calls) leavePrivateEmergency(user, with string) {
	if !c.inPrivateEmergency(user, with) {
		return
	}
	e := c.emergencies[user]
	if e.With = without(e.With, with); len(e.With) > 0 {
		c.journal.Put(e)
		return
	}
	delete(c.emergencies, user)
	c.journal.Delete(e)
}
