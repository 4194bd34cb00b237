package fsm

import (
	"cmp"

	"holdfast/fsm/internal/negotiate"
	"holdfast/internal/call"
	"holdfast/internal/model"
)

// Our users in a partner's groups: their MESSAGEs, and bridges that last for one call (TS 24.379 6.3.2.1.3, 6.3.2.2.3).
// The partner gives all our users one role, so the rights of each are checked here.

// isPartner reports whether a user, group or alias is a partner's.
func (c *Calls) isPartner(id string) bool { return c.env.Partner(id) != nil }

func (c *Calls) mayCallPartners(user string) bool { return c.env.Role(user).Allows(model.PartnerCall) }

// reachesUnaffiliated reports whether a partner's group sends an INVITE or a MESSAGE to a user who has not affiliated to it.
// The receipt for the user's own MESSAGE needs no affiliation (TS 24.379 6.3.3.1.20).
func (c *Calls) reachesUnaffiliated(req *model.Message) bool {
	if !req.Terminating || req.Flow.GetPartner() == "" {
		return false
	}
	info := req.Body.Info
	receipt := req.Method == "MESSAGE" && info.AlertReceived == model.True && levelOf(info) == model.Normal
	return !receipt && !c.env.Affiliation(req.User).Has(info.CallingGroup)
}

// callPartnerGroup handles a client's INVITE to a partner's group.
func (c *Calls) callPartnerGroup(leg uint64, req *model.Message) {
	if r, refused := c.refuseOriginator(req); refused {
		c.refuse(leg, r)
		return
	}
	media, err := c.mediaRules("").Start(req.Body.Media, req.Flow)
	if err != nil {
		c.refuse(leg, notAcceptable(err))
		return
	}
	b := c.newBridge(leg, req, media)
	b.Acked.Priority = req.GetPriority()
	offer := b.controllingOffer(b.Client.Media)
	if offer.Floor != nil {
		offer.Floor.Granted = b.Client.Media.Floor.Granted
	}
	c.emit(call.Progress{Leg: leg, Status: 100})
	b.originate(req, offer)
	b.store()
}

// refusePriorityRequest checks a user's right to raise a group's condition, or to cancel the one that stands.
func (c *Calls) refusePriorityRequest(user string, info *model.Info, current model.Level) (refusal, bool) {
	switch role, asked := c.env.Role(user), levelOf(info); {
	case asked != model.Normal:
		return lacksRight(indicate(&model.Info{Alert: model.False}, asked, model.False)), !role.Allows(rights[asked].raise)
	case levelAfter(current, info) != current && !role.Allows(rights[current].cancel):
		return refusal{status: 403, warning: c.draftWarning(notCancelled), info: indicate(&model.Info{}, current, model.True)}, true
	}
	return c.refuseAlertCancellation(user, info)
}

// refuseAlertCancellation checks a user's right to cancel another's alert.
func (c *Calls) refuseAlertCancellation(user string, info *model.Info) (refusal, bool) {
	anothers := info.Alert == model.False && cmp.Or(info.OriginatedBy, user) != user
	return lacksRight(&model.Info{Alert: model.True}), anothers && !c.env.Role(user).Allows(model.CancelAnyAlert)
}

// withholdAlert takes an alert that the user may not raise out of a request to a partner. The call goes on.
func (b *bridge) withholdAlert(info *model.Info) {
	if info.Alert == model.True && b.calls.isPartner(b.Call.About.CallingGroup) && !b.calls.env.Role(b.User).Allows(model.EmergencyAlert) {
		info.Alert, b.Call.FollowUp = model.Absent, indicate(&model.Info{Alert: model.False}, levelOf(info), model.True)
	}
}

// bridgeToDevice returns a new bridge for a partner's INVITE, and the offer as it can use it. With nil, it has refused.
func (c *Calls) bridgeToDevice(leg uint64, req *model.Message) (*bridge, *model.Media) {
	offer, err := c.mediaRules("").Start(req.Body.Media, req.Flow)
	if err != nil {
		c.refuse(leg, notAcceptable(err))
		return nil, nil
	}
	return c.loadBridge(&model.Bridge{
		Id: c.env.NewID(req.Slot), User: req.User, CreatedAt: c.now, Client: &model.BridgeLeg{Id: c.env.NewID(req.Slot)},
		Codecs: negotiate.Template(offer.Audio), Acked: &model.SyncState{Priority: levelOf(req.Body.Info)},
	}), offer
}

func (b *bridge) passedInvitation(req *model.Message) *model.Content {
	rules, controlling := b.mediaRules(), b.Call.Controlling.Media
	offer := &model.Media{Audio: rules.Widen(b.Codecs, b.Codecs)}
	if rules.Required() && rules.MayEncrypt(b.Codecs) {
		negotiate.OfferKeys(offer.Audio, rules.NewKeys())
	}
	if controlling.Floor != nil {
		offer.Floor = &model.FloorChannel{Queueing: controlling.Floor.Queueing, Priority: controlling.Floor.Priority}
	}
	return &model.Content{
		Session: b.Id, Priority: b.Call.Level.Enum(), Commencement: req.Commencement,
		Body: &model.Body{Media: offer, Info: req.Body.Info, Others: locationIn(req)},
	}
}

// inviteClient invites the user, on a new leg each time.
func (b *bridge) inviteClient() {
	c := b.calls
	c.emit(call.RemoveMediaLeg{Leg: b.Client.Id})
	delete(c.legs, b.Client.Id)
	b.Client.Id = c.env.NewID(model.SlotOf(b.Id))
	c.legs[b.Client.Id] = clientLeg{b}
	content := b.Call.Invitation.CloneVT()
	content.Caller = b.Call.About.CallingGroup
	if b.Plain {
		content.Body, content.Priority = &model.Body{Media: content.Body.Media}, nil
	}
	hasKeys := content.Body.Media.Audio.Keying != nil
	c.emit(call.Invite{Leg: b.Client.Id, User: b.User, Contact: c.deviceOf(b.User, ""), Content: content, NeedsTLS: hasKeys})
}

func (b *bridge) clientAnswered(res *model.Message) {
	rules, bridged := b.mediaRules(), b.Call
	answer, err := rules.TakeAnswer(b.Codecs, bridged.Invitation.Body.Media.Audio, res.Body.GetMedia(), false)
	if err != nil {
		b.calls.refuse(bridged.Controlling.Id, notAcceptable(err))
		b.drop(nil)
		return
	}
	b.Anonymous = res.Anonymous
	if b.Plain && res.McpttClient { // As for a participant: see learnFromAnswer.
		b.Plain = false
		b.addUpdate(b.Call.Invitation.Body)
	}
	b.Client.Media, b.Outdated = answer.Media, answer.Ambiguous
	b.Client.Joined, b.Codecs = true, negotiate.Template(negotiate.First(answer.Media).Audio)
	bridged.Controlling.Media, _ = rules.Narrow(b.Codecs, bridged.Controlling.Media) // The answer was taken for suiting one of its formats.
	bridged.Invitation, bridged.Deadline = nil, 0
	b.addMediaLeg(b.Client, false)
	b.answerControlling()
}

func (b *bridge) clientFailed(res *model.Message) {
	if wantsOnlySDP(res) && !b.Plain {
		b.Plain = true
		b.inviteClient()
		return
	}
	b.calls.passRefusal(b.Call.Controlling.Id, res)
	b.drop(nil)
}

// passMessage passes a MESSAGE on, and later its answer back.
func (c *Calls) passMessage(leg uint64, req *model.Message) {
	notification := call.SendMessage{User: req.User, Content: &model.Content{Body: &model.Body{Info: req.Body.Info, Others: locationIn(req)}}}
	if req.Terminating {
		notification.Contact = c.deviceOf(req.User, req.Body.Info.ClientId)
	} else {
		info := forwardedInfo(req.Body.Info, req.User)
		if r, refused := c.refuseMessage(req.User, info); refused {
			c.refuse(leg, r)
			return
		}
		notification.User, notification.Content.Body.Info = req.Group, info
	}
	notification.Leg = c.startForwarding(leg, req, 0)
	c.emit(notification)
}

// refuseMessage checks a user's rights. Only the partner knows what stands, so a cancellation
// that the user may not make is left out where the MESSAGE has another purpose.
func (c *Calls) refuseMessage(user string, info *model.Info) (refusal, bool) {
	role := c.env.Role(user)
	for _, level := range [...]model.Level{model.Emergency, model.ImminentPeril} {
		if indication(info, level) != model.False || role.Allows(rights[level].cancel) {
			continue
		}
		indicate(info, level, model.Absent)
		if !info.HasIndications() {
			return refusal{status: 403, warning: c.draftWarning(notCancelled)}, true
		}
	}
	switch {
	case !role.Allows(model.PartnerCall):
		return notAuthorised, true
	case info.Alert == model.True && !role.Allows(model.EmergencyAlert):
		return lacksRight(&model.Info{Alert: model.False}), true
	case info.Alert == model.False && !role.Allows(model.CancelEmergencyAlert|model.CancelAnyAlert):
		return lacksRight(nil), true
	}
	if r, refused := c.refuseAlertCancellation(user, info); refused { // A MESSAGE cancels, whatever it raises beside.
		return r, true
	}
	return c.refusePriorityRequest(user, info, model.Normal)
}
