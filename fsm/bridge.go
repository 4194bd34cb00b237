package fsm

import (
	"cmp"

	"holdfast/internal/call"
	"holdfast/internal/machine/timers"
	"holdfast/internal/model"
)

// The participating function, where the controlling function is elsewhere (TS 24.379 6.3.2).
// A bridge has a leg to its client and, during a call, a far leg to the controlling
// function. It decides nothing about the call: to the far side it is an ordinary participant.

type bridge struct{ *model.Bridge }

func (c *Calls) loadBridge(record *model.Bridge) *bridge {
	b := &bridge{record}
	c.bridges[b.Id], c.bridges[b.Client.Id] = b, b
	if b.Call != nil {
		c.bridges[b.Call.Controlling.Id] = b
	}
	c.bridgesOf[b.User] = append(c.bridgesOf[b.User], b)
	if b.Preestablished {
		c.preestablished[b.User] = append(c.preestablished[b.User], b)
	}
	return b
}

func (c *Calls) resumeBridge(b *bridge) {
	for _, leg := range [...]*model.BridgeLeg{b.Client, b.Call.GetControlling()} {
		if leg.GetJoined() {
			c.addBridgedMediaLeg(b, leg, false)
			c.emit(call.Reconcile{Leg: leg.Id, Urgent: b.Call.GetLevel() != model.Normal})
		}
	}
	if b.Preestablished {
		c.syncPreestablished(b.User)
	}
	c.armBridge(b)
}

// store follows every change of a bridge that goes on.
func (c *Calls) store(b *bridge) {
	if c.bridges[b.Id] == b {
		c.journal.Put(b.Bridge)
		c.armBridge(b)
	}
}

func (c *Calls) stepBridge(b *bridge, event call.Event) {
	switch event.On() {
	case b.Client.Id:
		c.stepClient(b, event)
	case b.Call.GetControlling().GetId():
		c.stepControlling(b, event)
	}
	c.store(b)
}

func (c *Calls) stepClient(b *bridge, event call.Event) {
	switch e := event.(type) {
	case call.Modified:
		if e.Request.Method == "REFER" {
			c.refer(e.Leg, b, e.Request)
		} else {
			c.clientModified(b, e.Request)
		}
	case call.Answered:
		c.clientAnswered(b, e.Response)
	case call.Failed:
		c.clientFailed(b, e.Response)
	case call.FlowFailed:
		c.inviteClient(b)
	case call.AnswerReceived:
		c.updateLegMedia(b, b.Client, e.Media)
	case call.Confirmed:
		c.clientConfirmed(b)
	case call.Acknowledged:
		c.acknowledged(b, e.Reason)
	case call.Ended:
		c.dropBridge(b, e.Info)
	}
}

func (c *Calls) stepControlling(b *bridge, event call.Event) {
	switch e := event.(type) {
	case call.Answered:
		c.controllingAnswered(b, e.Response)
	case call.Failed:
		c.controllingFailed(b, e.Response)
	case call.Modified:
		c.controllingModified(b, e.Request)
	case call.AnswerReceived:
		c.updateLegMedia(b, b.Call.Controlling, e.Media)
	case call.Confirmed:
		c.modificationAnswered(b, e.Response)
	case call.Informed:
		c.controllingInformed(b, e.Body.GetInfo())
	case call.Ended:
		c.endCall(b, e.Info, false)
	}
}

// originate calls the controlling function for the client (TS 24.379 6.3.2.1.3).
func (c *Calls) originate(b *bridge, req *model.Message, offer *model.Media) {
	info := forwardedInfo(req.Body.Info, b.User)
	info.CallingAlias, info.ClientId = c.callingAlias(req), cmp.Or(b.Instance, info.ClientId)
	content := &model.Content{
		Body:     &model.Body{Media: offer, Info: info, Recipients: req.Body.Recipients, Others: locationIn(req)},
		Priority: levelOf(info).Enum(), Commencement: req.Commencement,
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
	c.withholdAlert(b, info)
	c.inviteControlling(b)
}

// forwardedInfo returns what a controlling function is told of a client's Info.
func forwardedInfo(asked *model.Info, user string) *model.Info {
	asked = cmp.Or(asked, &model.Info{})
	return &model.Info{
		SessionType: asked.SessionType, RequestUri: asked.RequestUri, CallingUser: user, ClientId: asked.ClientId, Broadcast: asked.Broadcast,
		Emergency: asked.Emergency, ImminentPeril: asked.ImminentPeril, Alert: asked.Alert, OriginatedBy: asked.OriginatedBy,
		CallToAlias: asked.CallToAlias, CalledAlias: asked.CalledAlias, ActivatedAliasOnly: asked.ActivatedAliasOnly,
	}
}

func (c *Calls) inviteControlling(b *bridge) {
	system, bridged := c.env.System(), b.Call
	bridged.Controlling = &model.BridgeLeg{Id: c.env.NewID(model.SlotOf(b.Id))}
	// The controlling function's own ring timer ends an unanswered call.
	bridged.Deadline, c.bridges[bridged.Controlling.Id] = c.now+system.RingTimeout+controllingTimeout, b
	invitation := call.Invite{Leg: bridged.Controlling.Id, User: b.User, Inner: true, Contact: system.ServiceIdentity, Content: bridged.Invitation.CloneVT()}
	invitation.Slot = c.env.Slot(cmp.Or(bridged.About.CallingGroup, b.User))
	if group := bridged.About.CallingGroup; c.isPartner(group) {
		invitation.User, invitation.Inner, invitation.Contact = group, false, ""
	} else if bridged.Session != 0 {
		invitation.Contact, invitation.Slot = model.SessionIdentity(bridged.Session, system.Domain), model.SlotOf(bridged.Session)
	}
	c.emit(invitation)
}

func (c *Calls) controllingAnswered(b *bridge, res *model.Message) {
	bridged := b.Call
	asked, info := bridged.Invitation.Body.Info, cmp.Or(res.Body.GetInfo(), &model.Info{})
	bridged.Controlling.Media = chooseCodec(b.Codecs, res.Body.GetMedia())
	if bridged.Controlling.Media == nil {
		c.controllingFailed(b, noCodec.response())
		return
	}
	c.adoptCodec(b)
	about := bridged.About
	about.SessionType, about.CallingGroup = cmp.Or(info.SessionType, about.SessionType), cmp.Or(about.CallingGroup, info.CallingGroup)
	about.CalledParty = info.CalledParty
	if listed := bridged.Invitation.Body.Recipients.GetUris(); len(listed) == 1 {
		about.CalledParty = cmp.Or(info.CalledParty, listed[0])
	}
	bridged.Session, bridged.Level = c.sessionOf(b, res), grantedLevel(model.Normal, asked, res)
	bridged.Controlling.Joined, bridged.Invitation, bridged.Deadline = true, nil, 0
	c.addBridgedMediaLeg(b, bridged.Controlling, false)
	c.auditBridge(model.AuditEvent_CALL_JOINED, b)
	if c.isPartner(about.CallingGroup) && !c.env.Affiliation(b.User).Has(about.CallingGroup) {
		c.emit(call.Affiliate{User: b.User, Group: about.CallingGroup}) // As the partner has done.
	}
	if !b.Preestablished {
		b.Client.Joined = true
		c.emit(call.Accept{Leg: b.Client.Id, Content: c.passedAnswer(b, res)})
		c.addBridgedMediaLeg(b, b.Client, false)
		return
	}
	c.confirmPriority(b, asked, res)
	c.connectClient(b, res)
}

// sessionOf returns the identity by which the client will know a call. A partner's own means nothing here.
func (c *Calls) sessionOf(b *bridge, controlling *model.Message) uint64 {
	if controlling.Flow.GetPartner() != "" {
		return c.env.NewID(model.SlotOf(b.Id))
	}
	return model.SessionIn(controlling.Contact)
}

// controllingFailed follows the 300 of an alias by itself: the client of a pre-established session cannot see it.
func (c *Calls) controllingFailed(b *bridge, res *model.Message) {
	content := b.Call.Invitation.Body
	callee := res.Body.GetInfo().GetRequestUri()
	if res.Status != 300 || content.Info.CallToAlias != model.True || content.Recipients == nil || callee == "" {
		if !b.Preestablished {
			c.passRefusal(b.Client.Id, res)
		}
		c.endCall(b, nil, res.Status == 486 || res.Status == 600)
		return
	}
	c.releaseControlling(b, nil)
	content.Info.CallToAlias, content.Info.CalledAlias = model.Absent, content.Recipients.Uris[0]
	content.Recipients = &model.ResourceList{Uris: []string{callee}}
	c.inviteControlling(b)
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
	b.Call, c.bridges[leg] = &model.BridgedCall{
		Controlling: &model.BridgeLeg{Id: leg, Media: media}, Terminating: true, Session: c.sessionOf(b, req), Level: levelOf(info),
		About: &model.Info{SessionType: info.SessionType, RequestUri: b.User, CallingGroup: info.CallingGroup, CallingUser: info.CallingUser},
	}, b
	c.emit(call.Progress{Leg: leg, Status: 100})
	defer c.store(b)
	if !b.Preestablished {
		b.Call.Invitation, b.Call.Deadline = c.passedInvitation(b, req), c.now+c.env.System().RingTimeout
		c.inviteClient(b)
		return
	}
	c.adoptCodec(b)
	if info.HasIndications() {
		c.addUpdate(b, req.Body)
	}
	c.connectClient(b, &model.Message{})
}

// answerControlling joins a call that the client has accepted.
func (c *Calls) answerControlling(b *bridge) {
	controlling := b.Call.Controlling
	controlling.Joined = true
	c.auditBridge(model.AuditEvent_CALL_JOINED, b)
	c.emit(call.Accept{Leg: controlling.Id, Content: onlySDP(b.controllingMedia())})
	c.addBridgedMediaLeg(b, controlling, false)
}

func (c *Calls) releaseControlling(b *bridge, why *model.Info) {
	leg := b.Call.Controlling.Id
	delete(c.bridges, leg)
	c.emit(call.Release{Leg: leg, Info: releaseReason(why)})
	c.emit(call.RemoveMediaLeg{Leg: leg})
}

// leaveCall lets go of the far leg. The client's priority goes back to normal when it is reconciled.
func (c *Calls) leaveCall(b *bridge, why *model.Info) {
	if b.Call == nil {
		return
	}
	if b.Call.Modification != nil {
		c.refuse(b.Client.Id, refusal{status: 487})
	}
	c.auditBridge(model.AuditEvent_CALL_LEFT, b)
	c.releaseControlling(b, why)
	b.Call, b.CallControl, b.Acked.Version = nil, nil, b.Version
	if b.InFlight != nil {
		b.InFlight.Version = b.Version
	}
	c.emit(call.Reconcile{Leg: b.Client.Id})
}

// endCall is for a call that ends by no wish of the client's.
func (c *Calls) endCall(b *bridge, why *model.Info, busy bool) {
	if !b.Preestablished {
		c.dropBridge(b, why)
		return
	}
	bridged := b.Call
	c.leaveCall(b, why)
	c.startCallControl(b, &model.CallControl{Disconnect: true, Session: cmp.Or(bridged.Session, b.Id), About: bridged.About, Busy: busy})
}

func (c *Calls) dropBridge(b *bridge, why *model.Info) {
	c.leaveCall(b, why)
	c.emit(call.Release{Leg: b.Client.Id, Info: releaseReason(why)})
	c.emit(call.RemoveMediaLeg{Leg: b.Client.Id})
	delete(c.bridges, b.Id)
	delete(c.bridges, b.Client.Id)
	c.deadlines.Set(b, 0)
	c.journal.Delete(b.Bridge)
	unlist(c.bridgesOf, b.User, b)
	if b.Preestablished {
		unlist(c.preestablished, b.User, b)
		c.syncPreestablished(b.User)
	}
}

func releaseReason(why *model.Info) *model.Info {
	if why.GetReleaseReason() == "" {
		return nil
	}
	return &model.Info{ReleaseReason: why.ReleaseReason}
}

func (c *Calls) addBridgedMediaLeg(b *bridge, leg *model.BridgeLeg, announce bool) {
	c.emit(call.AddMediaLeg{Leg: leg.Id, Session: b.Id, User: b.User, Rules: call.Rules{Relayed: true}, Media: leg.Media, Announce: announce})
}

func (c *Calls) armBridge(b *bridge) {
	c.deadlines.Set(b, timers.Earliest(b.CallControl.GetRepeatAt(), b.Call.GetDeadline(), b.Call.GetInfoDeadline()))
}

func (b *bridge) expire(c *Calls) {
	switch bridged := b.Call; {
	case timers.Due(b.CallControl.GetRepeatAt(), c.now):
		c.sendCallControl(b)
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
		c.endCall(b, nil, false)
	}
	c.store(b)
}

// newBridge is for a client's INVITE.
func (c *Calls) newBridge(leg uint64, req *model.Message, offer *model.Media) *bridge {
	return c.loadBridge(&model.Bridge{
		Id: c.env.NewID(req.Slot), User: req.User, Instance: req.Instance, Preestablished: req.Preestablishes, Plain: req.Plain, CreatedAt: c.now,
		Client: &model.BridgeLeg{Id: leg, Media: chooseCodec(offer.Audio, offer)}, Codecs: template(offer.Audio), Acked: &model.SyncState{},
	})
}
