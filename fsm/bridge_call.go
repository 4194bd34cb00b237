package fsm

import (
	"cmp"

	"holdfast/internal/call"
	"holdfast/internal/model"
)

// Setting up a call across a bridge, from either side.

// originate calls the controlling function for the client (TS 24.379 6.3.2.1.3).
func (b *bridge) originate(req *model.Message, offer *model.Media) {
	info := forwardedInfo(req.Body.Info, b.User)
	info.CallingAlias, info.ClientId = b.calls.callingAlias(req), cmp.Or(b.Instance, info.ClientId)
	content := &model.Content{
		Body:     &model.Body{Media: offer, Info: info, Recipients: req.Body.Recipients, Others: locationIn(req)},
		Priority: levelOf(info).Enum(), Commencement: req.Commencement, Anonymous: b.Anonymous || req.Anonymous,
	}
	if req.Group != "" || req.ReferredSession != 0 {
		info.RequestUri, content.Body.Recipients = req.Group, nil
	} else if req.GetPriority() == model.Emergency { // The user may be in an emergency with the callee already.
		content.Priority = req.Priority
	}
	b.Call = &model.BridgedCall{
		Session: req.ReferredSession, Invitation: content,
		About: &model.Info{SessionType: info.SessionType, RequestUri: b.User, CallingGroup: req.Group},
	}
	b.completeOffer(offer)
	b.withholdAlert(info)
	b.inviteControlling()
}

// forwardedInfo returns what a controlling function is told of a client's Info.
func forwardedInfo(asked *model.Info, user string) *model.Info {
	asked = cmp.Or(asked, &model.Info{})
	return &model.Info{
		SessionType: asked.SessionType, RequestUri: asked.RequestUri, CallingUser: user, ClientId: asked.ClientId, Broadcast: asked.Broadcast,
		Emergency: asked.Emergency, ImminentPeril: asked.ImminentPeril, Alert: asked.Alert, OriginatedBy: asked.OriginatedBy,
		CallToAlias: asked.CallToAlias, CalledAlias: asked.CalledAlias, ActivatedAliasOnly: asked.ActivatedAliasOnly,
		AssociatedGroup: asked.AssociatedGroup,
	}
}

func (b *bridge) inviteControlling() {
	c := b.calls
	system, bridged := c.env.System(), b.Call
	bridged.Controlling = &model.BridgeLeg{Id: c.env.NewID(model.SlotOf(b.Id))}
	// The controlling function's own ring timer ends an unanswered call.
	bridged.Deadline = c.now + system.RingTimeout + controllingTimeout
	c.legs[bridged.Controlling.Id] = controllingLeg{b}
	invitation := call.Invite{
		Leg: bridged.Controlling.Id, User: b.User, Content: bridged.Invitation.CloneVT(),
		Inner: true, Contact: system.ServiceIdentity, Slot: c.env.Slot(cmp.Or(bridged.About.CallingGroup, b.User)),
	}
	if group := bridged.About.CallingGroup; c.isPartner(group) {
		invitation.User, invitation.Inner, invitation.Contact = group, false, ""
	} else if bridged.Session != 0 {
		invitation.Contact, invitation.Slot = model.SessionIdentity(bridged.Session, system.Domain), model.SlotOf(bridged.Session)
	}
	c.emit(invitation)
}

func (b *bridge) controllingAnswered(res *model.Message) {
	c := b.calls
	bridged := b.Call
	asked, info := bridged.Invitation.Body.Info, cmp.Or(res.Body.GetInfo(), &model.Info{})
	answer, err := b.mediaRules().TakeAnswer(b.Codecs, bridged.Invitation.Body.Media.Audio, res.Body.GetMedia(), false)
	if err != nil {
		b.controllingFailed(notAcceptable(err).response())
		return
	}
	bridged.Controlling.Media = answer.Media
	b.adoptCodec()
	about := bridged.About
	about.SessionType, about.CallingGroup = cmp.Or(info.SessionType, about.SessionType), cmp.Or(about.CallingGroup, info.CallingGroup)
	about.CalledParty = info.CalledParty
	if listed := bridged.Invitation.Body.Recipients.GetUris(); len(listed) == 1 {
		about.CalledParty = cmp.Or(info.CalledParty, listed[0])
	}
	bridged.Session, bridged.Level = b.sessionOf(res), grantedLevel(model.Normal, asked, res)
	bridged.Controlling.Joined, bridged.Invitation, bridged.Deadline = true, nil, 0
	b.addMediaLeg(bridged.Controlling, false)
	b.audit(model.AuditEvent_CALL_JOINED)
	if c.isPartner(about.CallingGroup) && !c.env.Affiliation(b.User).Has(about.CallingGroup) {
		c.emit(call.Affiliate{User: b.User, Group: about.CallingGroup}) // As the partner has done.
	}
	if !b.Preestablished {
		b.Client.Joined = true
		c.emit(call.Accept{Leg: b.Client.Id, Content: b.passedAnswer(res)})
		b.addMediaLeg(b.Client, false)
		return
	}
	b.confirmPriority(asked, res)
	b.connectClient(res)
}

// sessionOf returns the identity by which the client will know a call. A partner's own means nothing here.
func (b *bridge) sessionOf(controlling *model.Message) uint64 {
	if controlling.Flow.GetPartner() != "" {
		return b.calls.env.NewID(model.SlotOf(b.Id))
	}
	return model.SessionIn(controlling.Contact)
}

// controllingFailed follows the 300 of an alias by itself: the client of a pre-established session cannot see it.
func (b *bridge) controllingFailed(res *model.Message) {
	content := b.Call.Invitation.Body
	callee := res.Body.GetInfo().GetRequestUri()
	if res.Status != 300 || content.Info.CallToAlias != model.True || content.Recipients == nil || callee == "" {
		if !b.Preestablished {
			b.calls.passRefusal(b.Client.Id, res)
		}
		b.endCall(nil, res.Status == 486 || res.Status == 600)
		return
	}
	b.releaseControlling(nil)
	content.Info.CallToAlias, content.Info.CalledAlias = model.Absent, content.Recipients.Uris[0]
	content.Recipients = &model.ResourceList{Uris: []string{callee}}
	b.inviteControlling()
}

// terminatingCall takes a controlling function's INVITE for a user (TS 24.379 6.3.2.2.5).
func (c *Calls) terminatingCall(leg uint64, req *model.Message) {
	req = req.CloneVT()
	req.Commencement = commencement(req.Commencement, levelOf(req.Body.Info), c.deviceAt(req.User, c.deviceOf(req.User, req.Instance)))
	b, media := c.idleSession(req)
	switch {
	case b != nil:
	case req.Flow.GetPartner() == "":
		c.refuse(leg, useDevice)
		return
	default:
		b, media = c.bridgeToDevice(leg, req)
		if b == nil {
			return
		}
	}
	info := req.Body.Info
	c.legs[leg] = controllingLeg{b}
	b.Call = &model.BridgedCall{
		Controlling: &model.BridgeLeg{Id: leg, Media: media}, Terminating: true, Session: b.sessionOf(req), Level: levelOf(info),
		About: &model.Info{
			SessionType: info.SessionType, RequestUri: b.User,
			CallingGroup: info.CallingGroup, CallingUser: info.CallingUser, CalledParty: info.CalledParty,
		},
	}
	c.emit(call.Progress{Leg: leg, Status: 100})
	defer b.store()
	if !b.Preestablished {
		b.Call.Invitation, b.Call.Deadline = b.passedInvitation(req), c.now+c.env.System().RingTimeout
		b.inviteClient()
		return
	}
	b.adoptCodec()
	if info.HasIndications() {
		b.addUpdate(req.Body)
	}
	b.connectClient(&model.Message{})
}

// answerControlling joins a call that the client has accepted.
func (b *bridge) answerControlling() {
	controlling := b.Call.Controlling
	controlling.Joined = true
	b.audit(model.AuditEvent_CALL_JOINED)
	answer := onlySDP(b.controllingMedia())
	answer.Anonymous = b.Anonymous
	b.calls.emit(call.Accept{Leg: controlling.Id, Content: answer})
	b.addMediaLeg(controlling, false)
}
