package fsm

import (
	"holdfast/fsm/internal/progress"
	"holdfast/internal/call"
	"holdfast/internal/model"
)

// Sending a participant what it has not confirmed yet.

// progress returns what the participant has confirmed of the condition.
func (p *participant) progress() progress.Progress {
	view := progress.Progress{Acked: &p.Acked.Version}
	if p.InFlight != nil {
		view.InFlight = &p.InFlight.Version
	}
	// A private call's condition ends with the call, so it does not matter there whether the client itself has it yet.
	if p.Trunk && p.session.Group != "" {
		view.Sure, view.ProbeAt = &p.SureVersion, &p.ProbeAt
	}
	return view
}

func (p *participant) requestReconcile() {
	condition := p.session.condition()
	urgent := condition.Level != model.Normal || p.progress().Lacks(condition.Version)
	p.calls.emit(call.Reconcile{Leg: p.Id, Urgent: urgent})
}

func (s *session) syncState() *model.SyncState {
	return &model.SyncState{Version: s.condition().Version, Priority: s.condition().Level}
}

func (p *participant) reconcile(stale bool) {
	p.awaitsACK = false
	if !p.joined() {
		return
	}
	// The dialog is free, so the ACK that should have brought a caller's answer had none, or was lost with a node.
	if stale || p.Outdated || !p.hasSDP() || !p.Plain && !p.Acked.EqualVT(p.session.syncState()) {
		p.Moved, p.Outdated = p.Moved || stale, false
		p.reinvite(p.describe())
		return
	}
	if p.Moved {
		p.announceFloor()
	}
	if p.progress().ProbeDue(p.calls.now) {
		if !p.calls.isPartner(p.User) {
			p.reinvite(p.describeMedia()) // With no Info, so the participating function has nothing to pass on.
			return
		}
		// A partner's server may pass every re-INVITE on to its client, so it is not probed, and is believed after this time.
		p.progress().Trust()
		p.store()
	}
	p.session.kind.upToDate(p)
	p.sendFollowUp()
}

func (p *participant) reinvite(content *model.Content) {
	p.InFlight, p.FollowingUp = p.session.syncState(), false
	p.store()
	p.calls.emit(call.Reinvite{Leg: p.Id, Content: content, InDoubt: p.isMoving()})
}

// sendFollowUp sends the INFO that warning 149 has promised (TS 24.379 6.3.3.1.18).
func (p *participant) sendFollowUp() {
	if p.FollowUp == nil {
		return
	}
	if affirmed := levelOf(p.FollowUp); affirmed != model.Normal && affirmed != p.session.condition().Level {
		p.FollowUp = nil // It would bring back what was cancelled since.
	} else {
		p.FollowingUp = true
		p.calls.emit(call.Inform{Leg: p.Id, Content: &model.Content{Body: &model.Body{Info: p.FollowUp}}})
	}
	p.store()
}

func (p *participant) confirmed(res *model.Message) {
	if !p.hasSDP() { // It has now had our offer twice, and has not answered it.
		p.lateAnswerReceived(nil)
		return
	}
	defer p.store()
	if p.FollowingUp {
		// The answer to an INFO does not show that the leg listens to our address: its own re-INVITE may be waiting for our 200.
		p.FollowUp, p.FollowingUp = nil, false
		return
	}
	if p.InFlight != nil {
		p.progress().Confirm(res.GetUnconfirmed(), p.calls.now)
		p.Acked.Priority, p.InFlight = p.InFlight.Priority, nil
	}
	if p.Moved {
		p.announceFloor()
	}
}

// announceFloor repeats the floor's state to a leg that is now sure to listen.
func (p *participant) announceFloor() {
	p.Moved = false
	p.addMediaLeg(true)
	p.store()
}

// describe returns an INVITE's or re-INVITE's account of the whole call (TS 24.379 6.3.3.1.6, 6.3.3.1.10).
func (p *participant) describe() *model.Content {
	content := p.describeMedia()
	if !p.Plain && p.session.kind.restatesCondition(p) {
		content.Body.Info, content.Body.Others = p.callInfo()
		content.Body.Info.CalledParty = p.calledParty()
	}
	return content
}

// calledParty returns the callee of a private call, or "" in a group.
// Some handsets read neither the caller nor the emergency of a private call from an Info that lacks it.
func (p *participant) calledParty() string {
	switch {
	case p.session.Group != "":
		return ""
	case p.Originator:
		return p.other().User
	}
	return p.User
}

func (p *participant) describeMedia() *model.Content {
	content := &model.Content{Session: p.session.Id, Body: &model.Body{Media: p.ourOffer()}}
	if !p.Plain {
		content.Priority = p.session.condition().Level.Enum()
	}
	return content
}

// callInfo names the call and its condition, for a message that is about to go to the leg.
func (p *participant) callInfo() (*model.Info, []*model.Part) {
	s := p.session
	info, location := s.kind.conditionInfo(p)
	info.SessionType, info.RequestUri = s.Type, p.User
	if s.Group != "" {
		p.calls.group(s.Group).name(info, p.User)
	}
	if s.Broadcast {
		info.Broadcast = model.True
	}
	return info, location
}

// describeCondition returns the indications of the condition that stands. For a receiver who
// may still believe an older version, it adds those of what has ended since.
func describeCondition(condition *model.Condition, receiver progress.Progress) *model.Info {
	info := &model.Info{}
	if condition.EmergencyEnded > receiver.Known() {
		info.Emergency = model.False
	}
	if condition.ImminentPerilEnded > receiver.Known() && condition.Level != model.Emergency {
		info.ImminentPeril = model.False
	}
	if receiver.Lacks(condition.Version) || condition.Level != model.Normal {
		info.CallingUser = condition.By
	}
	return indicate(info, condition.Level, model.True)
}
