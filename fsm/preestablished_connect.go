package fsm

import (
	"cmp"
	"slices"

	"holdfast/fsm/internal/negotiate"
	"holdfast/internal/call"
	"holdfast/internal/codec/floormsg"
	"holdfast/internal/model"
)

// Connect, Disconnect and Acknowledge: the media plane of a pre-established session (TS 24.380 9.3).

const (
	callControlInterval = model.CallControlInterval // T55 and T56.
	maxSendings         = model.CallControlTries    // C55 and C56.
	// A client that has yet to take our new address acknowledges to the old one.
	maxWhileMoved = 32
)

var sessionTypes = map[string]uint8{
	model.Private: floormsg.SessionPrivate, model.FirstToAnswer: floormsg.SessionPrivate,
	model.Prearranged: floormsg.SessionPrearranged, model.Chat: floormsg.SessionChat,
}

// connectClient tells the client of its call. res is the controlling function's 200, if the client called.
func (b *bridge) connectClient(res *model.Message) {
	bridged := b.Call
	controlling := bridged.Controlling.Media
	s := &model.CallControl{
		Session: bridged.Session, About: bridged.About, Terminating: bridged.Terminating, Unconfirmed: res.Unconfirmed,
		Floorless: controlling.Floor == nil || !negotiate.HasFloorControl(b.Client.Media),
	}
	if i := slices.IndexFunc(res.Warnings, func(w *model.Warning) bool { return !promisesInfo(w) }); i >= 0 {
		s.Warning = res.Warnings[i].Text
	}
	if bridged.Terminating {
		s.Mikey = negotiate.MIKEY(controlling)
	}
	b.startCallControl(s)
}

// startCallControl starts to send a Connect or Disconnect.
func (b *bridge) startCallControl(s *model.CallControl) {
	b.CallControl, s.Sendings = s, 0
	b.sendCallControl()
}

func (b *bridge) sendCallControl() {
	c := b.calls
	s := b.CallControl
	if s.Sendings >= maxSendings && !b.Moved || s.Sendings >= maxWhileMoved {
		b.CallControl = nil
		b.leaveCall(nil)
		return
	}
	if !s.Disconnect && s.RepeatAt != 0 {
		b.Call.ConnectRepeated = true
	}
	s.Sendings, s.RepeatAt = s.Sendings+1, c.now+callControlInterval
	fields := &floormsg.Call{SessionType: sessionTypes[s.About.SessionType], Session: model.SessionIdentity(s.Session, c.env.System().Domain)}
	msg := floormsg.Message{Type: floormsg.Connect, AckRequired: true, Call: fields}
	switch {
	case s.Disconnect:
		msg.Type, fields.CalleeBusy = floormsg.Disconnect, s.Busy
	case s.Terminating:
		fields.Group, fields.Inviting, fields.MIKEY = s.About.CallingGroup, cmp.Or(s.About.CallingUser, anonymous), string(s.Mikey)
	case s.Unconfirmed:
		fields.Warning, fields.Invited, fields.Answer = s.Warning, s.About.CalledParty, floormsg.Unconfirmed
	default:
		fields.Warning, fields.Invited, fields.Answer = s.Warning, s.About.CalledParty, floormsg.Confirmed
	}
	fields.AudioLine, fields.FloorLine = negotiate.LineOf(b.Client.Media, "audio", 1), negotiate.LineOf(b.Client.Media, "floor", 2)
	if s.Floorless {
		fields.FloorLine = 0
	}
	c.emit(call.SendCallControl{Leg: b.Client.Id, Message: msg})
}

const anonymous = "sip:anonymous@anonymous.invalid" // RFC 3323 4.1.1.3

func (b *bridge) acknowledged(reason uint16) {
	s := b.CallControl
	b.CallControl = nil
	switch {
	case s == nil, s.Disconnect:
	case reason != floormsg.Accepted:
		if s.Terminating {
			b.calls.refuse(b.Call.Controlling.Id, declined(reason))
		}
		b.endCall(nil, false)
	default:
		if s.Terminating {
			b.answerControlling()
		} else if s.Sendings > 1 { // It ignored what the floor said before it knew of the call.
			b.addMediaLeg(b.Client, true)
		}
		b.calls.emit(call.Reconcile{Leg: b.Client.Id, Urgent: b.Call.Level != model.Normal})
	}
}

func declined(reason uint16) refusal {
	if reason == floormsg.Busy {
		return refusal{status: 486}
	}
	return refusal{status: 603}
}
