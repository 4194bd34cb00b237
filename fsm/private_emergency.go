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
	s.Condition = c.nextCondition(s.Condition, model.Emergency, user, s.Condition.Version+1)
	s.Alert = asked.Alert == model.True && (c.isPartner(user) || c.env.Role(user).Allows(model.EmergencyAlert))
	c.journal.Put(s.Session)
	c.auditCall(model.AuditEvent_EMERGENCY_RAISED, s, user)
	if s.Alert {
		c.auditCall(model.AuditEvent_ALERT_RAISED, s, user)
	}
	if asked.Alert == model.True && !s.Alert {
		return &model.Info{Emergency: model.True, Alert: model.False}
	}
	return nil
}

// decidePrivate raises or cancels the emergency of a running call.
func (c *Calls) decidePrivate(p *participant, info *model.Info) decision {
	s, controlling, role := p.session, p.other(), c.env.Role(p.User)
	current := s.Condition.Level == model.Emergency
	stored := current || c.inPrivateEmergency(p.User, controlling.User) || c.inPrivateEmergency(controlling.User, p.User)
	r := decision{changed: true}
	switch asked := info.GetEmergency(); {
	case asked == model.True && !role.Allows(model.EmergencyPrivateCall) && !current:
		return decision{refusal: refusePrivateEmergency(info)}
	case asked == model.True && !current:
		r.raised, r.followUp = true, c.beginPrivateEmergency(s, p.User, info)
		c.enterPrivateEmergency(p.User, controlling.User)
	case asked == model.False && current && !role.Allows(model.CancelPrivateEmergency):
		return decision{refusal: refusal{status: 403, info: &model.Info{Emergency: model.True}}}
	case asked == model.False && stored && role.Allows(model.CancelPrivateEmergency):
		c.cancelPrivateEmergency(s, p.User)
		if !current {
			return decision{}
		}
	default:
		return decision{}
	}
	c.addMediaLeg(controlling, false)
	c.requestReconcile(controlling)
	return r
}

// cancelPrivateEmergency ends the call's emergency, if it has one, and that stored between its users.
func (c *Calls) cancelPrivateEmergency(s *session, by string) {
	var users []string
	for _, p := range sorted(s.participants) {
		c.leavePrivateEmergency(s.Caller, p.User)
		c.leavePrivateEmergency(p.User, s.Caller)
		if p.User != by {
			users = append(users, p.User)
		}
	}
	c.auditCall(model.AuditEvent_EMERGENCY_CANCELLED, s, by, users...)
	if s.Condition.Level == model.Emergency {
		s.Condition, s.Alert = c.nextCondition(s.Condition, model.Normal, by, s.Condition.Version+1), false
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
	e.With = without(e.With, with)
	if len(e.With) > 0 {
		c.journal.Put(e)
		return
	}
	delete(c.emergencies, user)
	c.journal.Delete(e)
}
