package fsm

import (
	"cmp"

	"holdfast/fsm/internal/collections"
	"holdfast/internal/call"
	"holdfast/internal/machine/timers"
	"holdfast/internal/model"
)

// groupCall is a chat or prearranged call (TS 24.379 10.1). Its condition is its group's, which outlives it.
type groupCall struct{ group *group }

func (k groupCall) config() *model.Group { return k.group.config() }

func (k groupCall) condition() *model.Condition { return k.group.Condition }

func (k groupCall) levelOf(user string) model.Level { return k.group.members[user].level() }

func (k groupCall) decide(p *participant, req *model.Message) decision {
	return k.group.decide(p.calls.priorityRequestOf(req, p.User, inCall))
}

func (k groupCall) cancelByOperator() bool { return k.group.cancelByOperator() }

func (k groupCall) listensOnly(user string) bool {
	s := k.group.session
	return k.config().ListensOnly(user) || s.Broadcast && user != s.Caller
}

func (k groupCall) mayStay(p *participant) bool {
	_, refused := refuseGroup(k.config(), p.User)
	return !refused
}

func (k groupCall) conditionInfo(p *participant) (*model.Info, []*model.Part) {
	info, location := k.group.describeCondition(p.progress())
	if !k.group.members[info.CallingUser].alerting() && k.group.adHoc == nil {
		p.denyAlert(info)
	}
	// An INVITE that goes straight to a device needs no such note: no MESSAGE is sent until it has been answered.
	if info.Alert != model.Absent && p.StatedAlert == 0 && (p.State != model.Participant_INVITED || p.Trunk) {
		p.StatedAlert = k.group.Condition.Version
	}
	return info, location
}

func (groupCall) restatesCondition(*participant) bool { return true }

// keying is nil because a group's key comes from its key server, and not in SDP.
func (groupCall) keying(*participant) *model.Media { return nil }

func (k groupCall) added(p *participant) {
	p.Affiliation = p.calls.env.Affiliation(p.User).GetVersion()
	if p.State == model.Participant_INVITED {
		m := k.group.memberInvited(p)
		p.progress().Set(m.AckedCondition) // It may have missed a cancellation.
	}
}

func (k groupCall) invitationSettled(p *participant, answered bool) {
	m := k.group.members[p.User]
	if !m.isInvitedOn(p.Id) {
		return
	}
	if !answered {
		m.requestAbandoned(p.Id)
	}
	m.requestSettled(p.Id)
}

// progressed passes nothing on, since the caller waits for the first member that answers.
func (groupCall) progressed(*participant, *model.Message) {}

// answered joins an invited member to the call.
func (k groupCall) answered(p *participant, res *model.Message) {
	s := p.session
	full := s.joined >= int(k.config().GetMaxParticipants()) && k.condition().Level == model.Normal
	err := p.takeAnswer(s.Audio, res.Body.GetMedia(), true)
	p.Instance = cmp.Or(res.Instance, p.Instance)
	if err != nil {
		p.calls.emit(call.RecordRejected{User: p.User, Group: s.Group, Cause: "488 " + err.Error(), Ordinary: true})
	}
	if err != nil || full {
		p.calls.emit(call.Release{Leg: p.Id})
		k.failed(p, res)
		return
	}
	if s.caller != nil {
		s.connectCaller()
	}
	p.join()
}

// failed drops a member who did not join. One who declined has still been told what the INVITE said.
func (k groupCall) failed(p *participant, res *model.Message) {
	m := k.group.members[p.User]
	rangOut := timers.Due(p.RingDeadline, p.calls.now) && !m.isInvitedOn(p.Id) // Its device has answered, and its user has not.
	if reachedMember(res, 0) && !p.Plain {                                     // An INVITE with SDP alone has said nothing of the condition.
		k.group.ackCondition(p.User, p.Acked.Version)
	}
	isUnreached := !reachedClient(res.Status) && !rangOut
	if isUnreached && k.condition().Level == model.Normal && k.group.awaitsDevice(p.User) {
		m.Moving = true
		m.store()
	}
	k.leave(p, nil)
	if isUnreached {
		m.markUnreached()
	}
}

// lost has a member called back when it is in reach again, if it never learned of the present condition.
func (k groupCall) lost(p *participant) {
	k.leave(p, nil)
	if m := k.group.members[p.User]; m != nil && m.conditionProgress().Lacks(k.condition().Version) {
		m.markUnreached()
	}
}

func (groupCall) mediaChanging(*participant, *model.Media) {}

// upToDate passes what the leg has confirmed on to its member. Only now, with no ACK outstanding, is it certain that our 200 arrived.
func (k groupCall) upToDate(p *participant) {
	k.group.ackCondition(p.User, k.group.Condition.Version)
	k.group.members[p.User].stopMoving()
	k.group.members[p.User].rejoined()
	if p.ProbeAt != 0 {
		p.calls.deadlines.Set(p, p.ProbeAt)
	} else {
		k.group.alertArrived(p)
	}
}

func (k groupCall) leave(p *participant, _ *model.Info) {
	s := p.session
	p.remove()
	k.group.memberLeft(p.User)
	switch {
	case p.State == model.Participant_INVITED, k.group.isGathering():
	case s.Type == model.Prearranged && s.joined < 2, s.joined == 0, p.User == s.Caller && k.endsWithCaller():
		s.end(nil)
	}
}

// endsWithCaller never holds for an ad hoc call in distress: its caller may have left only because its radio was destroyed.
func (k groupCall) endsWithCaller() bool {
	g := k.group
	return g.session.Broadcast || g.adHoc != nil && g.calls.env.System().AdHocSettings().EndsWithCaller && !g.inDistress()
}

func (k groupCall) removing(p *participant) {
	k.group.legEnding(p)
	if m := k.group.members[p.User]; m.isInvitedOn(p.Id) { // Our INVITE may yet arrive, so its member follows it to its end.
		p.calls.legs[p.Id] = memberRequest{m}
	}
}

func (k groupCall) released(p *participant) { k.group.memberLeft(p.User) }

func (k groupCall) ended() {
	if k.group.session.Gathers {
		for _, m := range collections.Sorted(k.group.members) {
			m.stopMoving()
		}
	}
	if k.group.adHoc != nil {
		k.group.reconcileMemberLater(k.group.AdHoc.Creator) // That ends the group, unless it is in distress.
	}
	k.group.session = nil
	k.group.handOverLater()
}
