package fsm

import (
	"slices"

	"holdfast/fsm/internal/collections"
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
	return lacksRight(info)
}

// beginPrivateEmergency returns what an INFO must say, if the alert was asked and is not allowed.
func (s *session) beginPrivateEmergency(user string, asked *model.Info) (followUp *model.Info) {
	c := s.calls
	s.Condition = c.nextCondition(s.Condition, model.Emergency, user, s.Condition.Version+1)
	s.Alert = asked.Alert == model.True && (c.isPartner(user) || c.env.Role(user).Allows(model.EmergencyAlert))
	s.EmergencyPosition = c.placeOfDistress(user)
	s.store()
	s.audit(model.AuditEvent_EMERGENCY_RAISED, user)
	if s.Alert {
		s.audit(model.AuditEvent_ALERT_RAISED, user)
	}
	if asked.Alert == model.True && !s.Alert {
		return &model.Info{Emergency: model.True, Alert: model.False}
	}
	return nil
}

// decidePrivate raises or cancels the emergency of a running call.
func (p *participant) decidePrivate(info *model.Info) decision {
	c := p.calls
	s, other, role := p.session, p.other(), c.env.Role(p.User)
	current := s.Condition.Level == model.Emergency
	stored := current || c.inPrivateEmergency(p.User, other.User) || c.inPrivateEmergency(other.User, p.User)
	r := decision{changed: true}
	switch asked := info.GetEmergency(); {
	case asked == model.True && !role.Allows(model.EmergencyPrivateCall) && !current:
		return decision{refusal: refusePrivateEmergency(info)}
	case asked == model.True && !current:
		r.raised, r.followUp = true, s.beginPrivateEmergency(p.User, info)
		c.enterPrivateEmergency(p.User, other.User)
	case asked == model.False && current && !role.Allows(model.CancelPrivateEmergency):
		return decision{refusal: lacksRight(&model.Info{Emergency: model.True})}
	case asked == model.False && stored && role.Allows(model.CancelPrivateEmergency):
		s.cancelPrivateEmergency(p.User)
		if !current {
			return decision{}
		}
	default:
		return decision{}
	}
	other.addMediaLeg(false)
	other.requestReconcile()
	return r
}

// cancelPrivateEmergency ends the call's emergency, if it has one, and that stored between its users.
func (s *session) cancelPrivateEmergency(by string) {
	c := s.calls
	var users []string
	for _, p := range collections.Sorted(s.participants) {
		c.leavePrivateEmergency(s.Caller, p.User)
		c.leavePrivateEmergency(p.User, s.Caller)
		if p.User != by {
			users = append(users, p.User)
		}
	}
	s.audit(model.AuditEvent_EMERGENCY_CANCELLED, by, users...)
	if s.Condition.Level == model.Emergency {
		s.Condition, s.Alert = c.nextCondition(s.Condition, model.Normal, by, s.Condition.Version+1), false
		s.store()
	}
}

func (c *Calls) inPrivateEmergency(user, with string) bool {
	return slices.Contains(c.privateEmergencies[user].GetWith(), with)
}

func (c *Calls) enterPrivateEmergency(user, with string) {
	if c.inPrivateEmergency(user, with) {
		return
	}
	others := c.privateEmergencies[user].GetWith()
	c.privateEmergencies[user] = &model.PrivateEmergency{User: user, With: append(others[max(0, len(others)+1-maxPrivateEmergencies):], with)}
	c.journal.Put(c.privateEmergencies[user])
}

func (c *Calls) leavePrivateEmergency(user, with string) {
	if !c.inPrivateEmergency(user, with) {
		return
	}
	e := c.privateEmergencies[user]
	e.With = collections.Without(e.With, with)
	if len(e.With) > 0 {
		c.journal.Put(e)
		return
	}
	delete(c.privateEmergencies, user)
	c.journal.Delete(e)
}
