package fsm

import (
	"cmp"
	"slices"

	"holdfast/fsm/internal/negotiate"
	"holdfast/internal/call"
	"holdfast/internal/model"
)

// Emergencies and imminent peril across a bridge (TS 24.379 6.3.2.1.8, 10.1.2.3.2). A client's re-INVITE that raises or cancels
// one goes to the controlling function, which decides. What that function says is kept as an update until the client confirms it.

const (
	// controllingTimeout is how long the controlling function may take to decide.
	controllingTimeout = 8 * model.Second
	// infoTimeout is how long a priority call's confirmation waits for the INFO that warning 149 promised.
	infoTimeout = 2 * model.Second
)

// confirmPriority has the client told what became of the priority call that its REFER asked for (TS 24.379 10.1.2.3.2.1).
func (b *bridge) confirmPriority(asked *model.Info, res *model.Message) {
	pending := slices.ContainsFunc(res.Warnings, promisesInfo)
	if b.Call.Level == model.Normal && !pending && b.Call.FollowUp == nil {
		return
	}
	update := indicate(cmp.Or(res.Body.GetInfo(), &model.Info{}).CloneVT(), b.Call.Level, model.True)
	if b.Call.FollowUp != nil { // The alert was refused here.
		update.CallingUser, update.Alert, b.Call.FollowUp = b.User, model.False, nil
	} else if asked.Alert == model.True {
		if update.Alert != model.Absent && update.CallingUser != b.User {
			b.Call.FollowUp = update.CloneVT() // One Info has room for one user's alert.
		}
		update.CallingUser, update.Alert = b.User, model.True
	}
	if pending {
		b.Call.InfoDeadline = b.calls.now + infoTimeout
	}
	b.addUpdate(&model.Body{Info: update})
}

// addUpdate lays what the controlling function says over what the client has yet to confirm.
func (b *bridge) addUpdate(said *model.Body) {
	old, info := b.Call.PendingUpdate.GetInfo(), said.Info
	update := &model.Info{
		CallingUser: cmp.Or(info.CallingUser, old.GetCallingUser()), OriginatedBy: info.OriginatedBy, Alert: info.Alert,
		Emergency: cmp.Or(info.Emergency, old.GetEmergency()), ImminentPeril: cmp.Or(info.ImminentPeril, old.GetImminentPeril()),
	}
	locations := said.Others
	if info.Alert == model.Absent && update.CallingUser == old.GetCallingUser() && update.Emergency == old.GetEmergency() {
		update.Alert, locations = old.GetAlert(), b.Call.PendingUpdate.GetOthers()
	}
	if update.Emergency == model.True && update.ImminentPeril == model.True {
		update.ImminentPeril = model.Absent
	}
	b.Call.PendingUpdate = &model.Body{Info: update, Others: locations}
	b.Version++
	b.calls.emit(call.Reconcile{Leg: b.Client.Id, Urgent: true})
}

// controllingModified answers at once, so that a slow client holds up neither the call's media nor its own next request.
// The answer says whether the client has yet to confirm an update, with the P-Answer-State of RFC 4964.
func (b *bridge) controllingModified(req *model.Message) {
	c := b.calls
	bridged := b.Call
	if req.Method == "REFER" {
		c.refuse(bridged.Controlling.Id, noPreestablished)
		return
	}
	if req.Body.GetMedia() != nil {
		if err := b.takeControllingOffer(req); err != nil {
			c.refuse(bridged.Controlling.Id, notAcceptable(err))
			return
		}
	}
	answer := onlySDP(inReplyTo(req, b.controllingMedia()))
	c.emit(call.Accept{Leg: bridged.Controlling.Id, Content: answer})
	info := req.Body.GetInfo()
	level := levelAfter(bridged.Level, info)
	// What is said again is passed on too: a late MESSAGE may have told the client otherwise meanwhile.
	if level != bridged.Level || info.HasIndications() {
		b.setLevel(level)
		b.addUpdate(req.Body)
	}
	answer.Unconfirmed = !b.Plain && b.progress().Lacks(b.Version)
}

// controllingInformed passes an INFO on, or joins it to the confirmation that waits for it.
func (b *bridge) controllingInformed(info *model.Info) {
	switch bridged := b.Call; {
	case info == nil:
	case bridged.InfoDeadline != 0:
		bridged.InfoDeadline = 0
		b.setLevel(levelAfter(bridged.Level, info))
		b.addUpdate(&model.Body{Info: b.aboutOwnAlert(info)})
	default:
		bridged.FollowUp, bridged.FollowingUp = info, false
		b.calls.emit(call.Reconcile{Leg: b.Client.Id})
	}
}

// aboutOwnAlert names the user in an INFO about its alert. A re-INVITE may have come before that INFO and
// named another user in the pending update, and the client would take the refusal for the end of that user's alert.
func (b *bridge) aboutOwnAlert(info *model.Info) *model.Info {
	pending := b.Call.PendingUpdate.GetInfo()
	if info.Alert == model.Absent || pending.GetCallingUser() == b.User {
		return info
	}
	if pending.GetAlert() != model.Absent {
		b.Call.FollowUp, b.Call.FollowingUp = pending, false // One Info has room for one user's alert.
	}
	info = info.CloneVT()
	info.CallingUser = b.User
	return info
}

// clientModified answers a re-INVITE itself, unless it asks something of the call.
func (b *bridge) clientModified(req *model.Message) {
	c := b.calls
	if req.Position != nil {
		c.emit(call.Locate{User: b.User, At: req.Position})
	}
	info, offer := req.Body.GetInfo(), req.Body.GetMedia()
	asks := info.HasIndications() && b.Call.GetControlling().GetJoined()
	if asks && c.isPartner(b.Call.About.CallingGroup) {
		if r, refused := c.refusePriorityRequest(b.User, info, b.Call.Level); refused {
			c.refuse(b.Client.Id, r)
			return
		}
	}
	switch {
	case contradicts(info):
		c.refuseButRaise(b.Client.Id, invalidCombination, b.User, b.groupOf(req), req)
		return
	case !asks && info != nil && levelOf(info) != model.Normal:
		noCall := refusal{status: 403, warning: "the session has no call to raise", info: indicate(&model.Info{}, levelOf(info), model.False)}
		c.refuseButRaise(b.Client.Id, noCall, b.User, b.groupOf(req), req)
		return
	case offer != nil:
		if err := b.takeOffer(b.Client, req); err != nil {
			c.refuseButRaise(b.Client.Id, notAcceptable(err), b.User, b.groupOf(req), req)
			return
		}
	}
	if !asks {
		if req.Priority != nil {
			b.Acked.Priority = *req.Priority
		}
		c.emit(call.Accept{Leg: b.Client.Id, Content: onlySDP(inReplyTo(req, b.clientMedia()))})
		return
	}
	modification := &model.Body{Info: forwardedInfo(info, b.User), Media: negotiate.AsOffer(b.controllingMedia()), Others: locationIn(req)}
	b.withholdAlert(modification.Info)
	if floor := modification.Media.Floor; floor != nil {
		floor.ImplicitRequest, floor.Granted = offer.GetFloor().GetImplicitRequest(), offer.GetFloor().GetGranted()
	}
	b.Call.Modification, b.Call.Deadline = &model.Content{Body: modification, Priority: req.Priority}, c.now+controllingTimeout
	c.emit(call.Progress{Leg: b.Client.Id, Status: 100})
	c.emit(call.Reconcile{Leg: b.Call.Controlling.Id, Urgent: true})
}

// modificationAnswered gives the client the controlling function's decision, in its own words.
func (b *bridge) modificationAnswered(res *model.Message) {
	bridged := b.Call
	modification := bridged.Modification
	if !bridged.Modifying {
		return
	}
	bridged.Modification, bridged.Modifying, bridged.Deadline = nil, false, 0
	if res.Status >= 300 {
		bridged.FollowUp = nil
		b.calls.passRefusal(b.Client.Id, res)
		return
	}
	level := grantedLevel(bridged.Level, modification.Body.Info, res)
	if level != bridged.Level { // An older update would undo it.
		bridged.PendingUpdate = nil
		b.setLevel(level)
		b.progress().Set(b.Version)
	}
	if modification.Priority != nil { // A request with no Resource-Priority leaves the client with the one that it had.
		b.Acked.Priority = *modification.Priority
	}
	b.calls.emit(call.Accept{Leg: b.Client.Id, Content: b.passedAnswer(res)})
}

// passedAnswer returns a 200 for the client that says what the controlling function's said.
func (b *bridge) passedAnswer(res *model.Message) *model.Content {
	ours := b.clientMedia()
	if theirs := res.Body.GetMedia().GetFloor(); ours.Floor != nil && theirs != nil {
		ours.Floor.ImplicitRequest, ours.Floor.Granted, ours.Floor.Ssrc = theirs.ImplicitRequest, theirs.Granted, theirs.Ssrc
	}
	content := &model.Content{Session: b.Id, Body: &model.Body{Media: ours}, Warnings: res.Warnings, Unconfirmed: res.Unconfirmed}
	if !b.Plain {
		content.Body.Info = res.Body.GetInfo()
	}
	if b.Call.FollowUp != nil && !slices.ContainsFunc(res.Warnings, promisesInfo) {
		content.Warnings = slices.Concat(res.Warnings, warnings(infoPending))
	}
	return content
}
