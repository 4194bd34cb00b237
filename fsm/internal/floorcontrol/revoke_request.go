package floorcontrol

import (
	"errors"

	"holdfast/internal/codec/floormsg"
	"holdfast/internal/model"
)

// A dispatcher or an operator takes the floor from its talker, who has the usual grace time (TS 24.380 6.3.5.4.15).

// Why the floor cannot be revoked.
var (
	errNobodyTalks     = errors.New("nobody is talking in that call")
	errEmergencyTalker = errors.New("the talker is in an emergency")
)

// Revoke is an operator's order.
func (f *Floors) Revoke(session uint64, operator string, now int64) error {
	f.now = now
	c := f.controls[session]
	if c == nil || c.Talker == nil {
		return errNobodyTalks
	}
	defer f.arm(c)
	return f.revokeFor(c, &model.AuditEvent{Operator: operator})
}

// revokeRequested answers with the floor's state if the user that it names has stopped, so a repeated request never hits the next talker.
func (f *Floors) revokeRequested(p *participant, msg *floormsg.Message) {
	c := p.control
	talker := f.participants[c.Talker.GetLeg()]
	if talker == nil || msg.Has&floormsg.HasUser != 0 && msg.User != talker.User {
		f.nextSequence(c)
		f.sendFloorState(p)
		return
	}
	if err := f.revokeFor(c, &model.AuditEvent{User: p.User}); err != nil {
		f.RefuseRevoke(p.Leg, err)
	}
}

// revokeFor records the event, which says who has asked.
func (f *Floors) revokeFor(c *control, event *model.AuditEvent) error {
	talker := f.participants[c.Talker.Leg]
	if talker.Level == model.Emergency {
		return errEmergencyTalker
	}
	if c.Revoking != 0 {
		return nil
	}
	event.Kind, event.Others, event.Group, event.Session = model.AuditEvent_FLOOR_REVOKED, []string{talker.User}, talker.Group, c.Session
	f.journal.Note(event)
	f.revoke(c, floormsg.RevokeByAnother)
	return nil
}

// RefuseRevoke answers a leg's Floor Revoke Request with a Floor Deny. It reports whether the leg is one of a floor that we control.
func (f *Floors) RefuseRevoke(leg uint64, cause error) (isOurs bool) {
	p := f.participants[leg]
	if p == nil {
		return false
	}
	f.send(p, floormsg.Message{Type: floormsg.Deny, Has: floormsg.HasCause, Cause: floormsg.DenyOther, Phrase: cause.Error()})
	f.journal.Note(&model.AuditEvent{
		Kind: model.AuditEvent_REFUSED, User: p.User, Target: p.Group, Session: p.Session, Detail: "Floor Revoke Request: " + cause.Error(),
	})
	return true
}
