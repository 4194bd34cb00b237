package fsm

import (
	"cmp"

	"holdfast/fsm/internal/collections"
	"holdfast/fsm/internal/negotiate"
	"holdfast/internal/call"
	"holdfast/internal/machine/timers"
	"holdfast/internal/model"
)

// The participating function, where the controlling function is elsewhere (TS 24.379 6.3.2). A bridge has a leg
// to its client and, during a call, one to the controlling function, to which it is an ordinary participant.
// It decides nothing about the call.

type bridge struct {
	*model.Bridge
	calls   *Calls
	dropped bool
}

// The two legs of a bridge.
type (
	clientLeg      struct{ *bridge }
	controllingLeg struct{ *bridge }
)

func (c *Calls) loadBridge(record *model.Bridge) *bridge {
	b := &bridge{Bridge: record, calls: c}
	c.legs[b.Client.Id] = clientLeg{b}
	if b.Call != nil {
		c.legs[b.Call.Controlling.Id] = controllingLeg{b}
	}
	c.bridgesOf[b.User] = append(c.bridgesOf[b.User], b)
	if b.Preestablished {
		c.preestablished[b.User] = append(c.preestablished[b.User], b)
	}
	return b
}

func (b *bridge) resume() {
	for _, leg := range [...]*model.BridgeLeg{b.Client, b.Call.GetControlling()} {
		if b.mediaRules().ReplaceLostKey(leg.GetMedia()) {
			b.Outdated = true
			b.store()
		}
		if leg.GetJoined() {
			b.addMediaLeg(leg, false)
			b.calls.emit(call.Reconcile{Leg: leg.Id, Urgent: b.Call.GetLevel() != model.Normal})
		}
	}
	if b.Preestablished {
		b.calls.syncPreestablished(b.User)
	}
	b.arm()
}

// store follows every change of a bridge.
func (b *bridge) store() {
	if !b.dropped {
		b.calls.journal.Put(b.Bridge)
		b.arm()
	}
}

func (l clientLeg) step(event call.Event) {
	switch e := event.(type) {
	case call.Modified:
		if e.Request.Method == "REFER" {
			l.calls.refer(e.Leg, l.bridge, e.Request)
		} else {
			l.clientModified(e.Request)
		}
	case call.Answered:
		l.clientAnswered(e.Response)
	case call.Failed:
		l.clientFailed(e.Response)
	case call.FlowFailed:
		l.inviteClient()
	case call.AnswerReceived:
		l.takeAnswer(l.Client, e.Media)
	case call.Informed:
		l.calls.passKeyPress(e.Leg, e.Body)
	case call.Confirmed:
		l.clientConfirmed()
	case call.Acknowledged:
		l.acknowledged(e.Reason)
	case call.Ended:
		l.drop(e.Info)
	}
	l.store()
}

func (l controllingLeg) step(event call.Event) {
	switch e := event.(type) {
	case call.Answered:
		l.controllingAnswered(e.Response)
	case call.Failed:
		l.controllingFailed(e.Response)
	case call.Modified:
		l.controllingModified(e.Request)
	case call.AnswerReceived:
		l.takeAnswer(l.Call.Controlling, e.Media)
	case call.Confirmed:
		l.modificationAnswered(e.Response)
	case call.Informed:
		l.controllingInformed(e.Body.GetInfo())
	case call.Ended:
		l.endCall(e.Info, false)
	}
	l.store()
}

func (b *bridge) releaseControlling(why *model.Info) {
	c := b.calls
	leg := b.Call.Controlling.Id
	delete(c.legs, leg)
	c.emit(call.Release{Leg: leg, Info: releaseReason(why)})
	c.emit(call.RemoveMediaLeg{Leg: leg})
}

// leaveCall lets go of the controlling leg. The client's priority goes back to normal when it is reconciled.
func (b *bridge) leaveCall(why *model.Info) {
	c := b.calls
	if b.Call == nil {
		return
	}
	if b.Call.Modification != nil {
		c.refuse(b.Client.Id, refusal{status: 487, cause: "the call ended before it was answered"})
	}
	b.audit(model.AuditEvent_CALL_LEFT)
	b.releaseControlling(why)
	b.Call, b.CallControl = nil, nil
	// Updates about the call are not passed on any more. The controlling function knows which ones the client has not confirmed.
	b.Acked.Version = b.Version
	if b.InFlight != nil {
		b.InFlight.Version = b.Version
	}
	c.emit(call.Reconcile{Leg: b.Client.Id})
}

// endCall is for a call that ends by no wish of the client's.
func (b *bridge) endCall(why *model.Info, busy bool) {
	if !b.Preestablished {
		b.drop(why)
		return
	}
	bridged := b.Call
	b.leaveCall(why)
	b.Disconnected = append(b.Disconnected[max(0, len(b.Disconnected)-maxDisconnected+1):], bridged.Session)
	b.startCallControl(&model.CallControl{Disconnect: true, Session: cmp.Or(bridged.Session, b.Id), About: bridged.About, Busy: busy})
}

func (b *bridge) drop(why *model.Info) {
	c := b.calls
	b.leaveCall(why)
	c.emit(call.Release{Leg: b.Client.Id, Info: releaseReason(why)})
	c.emit(call.RemoveMediaLeg{Leg: b.Client.Id})
	b.dropped = true
	delete(c.legs, b.Client.Id)
	c.deadlines.Set(b, 0)
	c.journal.Delete(b.Bridge)
	collections.Unlist(c.bridgesOf, b.User, b)
	if b.Preestablished {
		collections.Unlist(c.preestablished, b.User, b)
		c.syncPreestablished(b.User)
	}
}

func releaseReason(why *model.Info) *model.Info {
	if why.GetReleaseReason() == "" {
		return nil
	}
	return &model.Info{ReleaseReason: why.ReleaseReason}
}

func (b *bridge) addMediaLeg(leg *model.BridgeLeg, announce bool) {
	b.calls.emit(call.AddMediaLeg{
		Leg: leg.Id, Session: b.Id, User: b.User, Rules: b.rules(), Media: leg.Media, Announce: announce, Bridged: true,
	})
}

func (b *bridge) rules() call.Rules { return call.Rules{Relayed: true, Level: b.Call.GetLevel()} }

// setLevel changes the call's level, which the relay needs for the turn of its codecs.
func (b *bridge) setLevel(level model.Level) {
	b.Call.Level = level
	b.calls.emit(call.SetFloorRules{Session: b.Id, Rules: b.rules()})
}

func (b *bridge) arm() {
	b.calls.deadlines.Set(b, timers.Earliest(b.CallControl.GetRepeatAt(), b.Call.GetDeadline(), b.Call.GetInfoDeadline()))
}

func (b *bridge) expire() {
	c := b.calls
	switch bridged := b.Call; {
	case timers.Due(b.CallControl.GetRepeatAt(), c.now):
		b.sendCallControl()
	case timers.Due(bridged.GetInfoDeadline(), c.now):
		bridged.InfoDeadline = 0
		if bridged.PendingUpdate != nil {
			bridged.PendingUpdate.Info.Alert = model.Absent // Nobody has said that it stands.
		}
		c.emit(call.Reconcile{Leg: b.Client.Id, Urgent: true})
	case bridged.GetModification() != nil:
		bridged.Modification, bridged.Modifying, bridged.Deadline = nil, false, 0
		c.refuse(b.Client.Id, controllerSilent)
	default:
		b.endCall(nil, false)
	}
	b.store()
}

// newBridge is for a client's INVITE.
func (c *Calls) newBridge(leg uint64, req *model.Message, offer *model.Media) *bridge {
	return c.loadBridge(&model.Bridge{
		Id: c.env.NewID(req.Slot), User: req.User, Instance: req.Instance, CreatedAt: c.now,
		Preestablished: req.Preestablishes, Plain: req.Plain, Anonymous: req.Anonymous,
		Client: &model.BridgeLeg{Id: leg, Media: negotiate.First(offer)},
		Codecs: negotiate.Template(offer.Audio), Acked: &model.SyncState{},
	})
}
