package fsm

import (
	"holdfast/fsm/internal/collections"
	"holdfast/internal/model"
)

// privateCall is a private or first-to-answer call (TS 24.379 11.1). It has two participants once it has been answered.
type privateCall struct{ session *session }

func (k privateCall) condition() *model.Condition { return k.session.Condition }

func (k privateCall) levelOf(user string) model.Level {
	if k.condition().By != user {
		return model.Normal
	}
	return k.condition().Level
}

func (privateCall) decide(p *participant, req *model.Message) decision {
	return p.decidePrivate(req.Body.GetInfo())
}

func (k privateCall) cancelByOperator() bool {
	if k.condition().Level == model.Normal {
		return false
	}
	k.session.cancelPrivateEmergency("")
	for _, p := range collections.Sorted(k.session.participants) {
		if p.joined() {
			p.addMediaLeg(false)
			p.requestReconcile()
		}
	}
	return true
}

func (privateCall) listensOnly(string) bool { return false }

func (k privateCall) mayStay(p *participant) bool {
	return p.Originator || !p.calls.isPartner(p.User) || p.calls.mayCallPartners(k.session.Caller)
}

func (k privateCall) conditionInfo(p *participant) (*model.Info, []*model.Part) {
	info := describeCondition(k.condition(), p.progress())
	if k.session.Alert && p.progress().Lacks(k.condition().Version) {
		info.Alert = model.True
	}
	if !k.session.Alert {
		p.denyAlert(info)
	}
	return info, nil
}

// restatesCondition is false towards a partner. Both systems decide on the emergency of
// a private call, so to repeat it could undo a cancellation that is on its way to us.
func (k privateCall) restatesCondition(p *participant) bool {
	return !p.joined() || p.progress().Lacks(k.condition().Version) || !p.calls.isPartner(p.User)
}

// keying returns the other party's SDP, since key material passes from end to end.
func (privateCall) keying(p *participant) *model.Media { return p.other().Media }

func (privateCall) added(*participant) {}

func (privateCall) invitationSettled(*participant, bool) {}

func (privateCall) progressed(p *participant, res *model.Message) { p.calleeProgressed(res) }

func (privateCall) answered(p *participant, res *model.Message) { p.calleeAnswered(res) }

func (privateCall) failed(p *participant, res *model.Message) { p.calleeFailed(res) }

func (privateCall) mediaChanging(p *participant, next *model.Media) { rekey(p.other(), p.Media, next) }

func (privateCall) upToDate(*participant) {}

func (k privateCall) leave(p *participant, why *model.Info) {
	if p.Originator && why.GetReleaseReason() == keyingFailed && p.other() != nil {
		p.calls.leavePrivateEmergency(p.User, p.other().User) // The callee could not decrypt the call, so it never began.
	}
	p.remove()
	if k.session.joined < 2 {
		k.session.end(releaseReason(why))
	}
}

func (k privateCall) lost(p *participant) { k.leave(p, nil) }

func (privateCall) removing(*participant) {}

func (privateCall) released(*participant) {}

func (privateCall) ended() {}
