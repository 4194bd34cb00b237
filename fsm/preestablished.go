package fsm

import (
	"cmp"
	"slices"

	"holdfast/fsm/internal/negotiate"
	"holdfast/internal/call"
	"holdfast/internal/call/regroup"
	"holdfast/internal/model"
)

// Pre-established sessions, and the REFERs that start and leave their calls (TS 24.379 8, 6.3.2.1.7).

// maxPreestablished is for one user; the oldest makes way.
const maxPreestablished = 8

// maxDisconnected is how many of its ended calls a pre-established session remembers.
const maxDisconnected = 4

// preestablish handles the INVITE (TS 24.379 8.2.2).
func (c *Calls) preestablish(leg uint64, req *model.Message) {
	offer, err := c.mediaRules("").Start(req.Body.Media, req.Flow)
	if err == nil && req.Body.Media.Floor == nil {
		err = errNoControlChannel
	}
	if err != nil {
		c.refuse(leg, notAcceptable(err))
		return
	}
	if others := c.preestablished[req.User]; len(others) >= maxPreestablished {
		slices.MinFunc(others, func(a, b *bridge) int { return cmp.Compare(a.CreatedAt, b.CreatedAt) }).drop(nil)
	}
	b := c.newBridge(leg, req, offer)
	b.Client.Media.Floor = req.Body.Media.Floor
	if !c.env.Preestablished(b.User) {
		c.emit(call.Progress{Leg: leg, Status: 100})
	}
	c.syncPreestablished(b.User)
	b.store()
}

// syncPreestablished keeps the directory true about a user's sessions. A new one is accepted only
// once the directory shows it, so that the very next call for the user finds it.
func (c *Calls) syncPreestablished(user string) {
	sessions := c.preestablished[user]
	if has := len(sessions) > 0; has != c.env.Preestablished(user) {
		c.emit(call.SetPreestablished{User: user, Preestablished: has})
		return
	}
	for _, b := range sessions {
		if b.Client.Joined {
			continue
		}
		answer := b.clientMedia()
		answer.Floor.ImplicitRequest, b.Client.Joined = b.Client.Media.Floor.ImplicitRequest, true
		b.Implicit = answer.Floor.ImplicitRequest
		c.emit(call.Accept{Leg: b.Client.Id, Content: &model.Content{Session: b.Id, Body: &model.Body{Media: answer}}})
		b.addMediaLeg(b.Client, false)
		b.store()
	}
}

// idleSession returns the newest session that can take a call with no ringing, and the offer as it can use it.
func (c *Calls) idleSession(req *model.Message) (newest *bridge, media *model.Media) {
	if len(c.preestablished[req.User]) == 0 {
		c.syncPreestablished(req.User)
	}
	rules := c.mediaRules(req.Body.Info.CallingGroup)
	offer, err := rules.Start(req.Body.Media, req.Flow)
	if err != nil || !automatic(req.Commencement) {
		return nil, nil
	}
	for _, b := range c.preestablished[req.User] {
		client := b.Client.Media.Audio
		fitted, err := rules.Narrow(client, offer)
		if err != nil {
			fitted, err = rules.Narrow(b.Codecs, offer)
		}
		switch {
		case !b.Client.Joined, b.Call != nil, b.CallControl != nil, err != nil:
		case rules.Required() && !client.Secure() && client.OurCrypto == "":
		case req.Instance != "" && b.Instance != "" && req.Instance != b.Instance:
		case offer.Floor != nil && !negotiate.HasFloorControl(b.Client.Media) && req.Body.Info.CallingGroup != "":
		case newest == nil || b.CreatedAt > newest.CreatedAt:
			newest, media = b, fitted
		}
	}
	return newest, media
}

// referredBridge returns the session that a REFER outside its dialog is for, or nil. One that names none means an idle one.
func (c *Calls) referredBridge(req *model.Message) (found *bridge) {
	for _, b := range c.preestablished[req.User] {
		if b.Id == req.Session || req.Session == 0 && (found == nil || (b.Call == nil) != req.Leaves) {
			found = b
		}
	}
	return found
}

// refer answers before the controlling function has: what becomes of the call is told on the media plane.
func (c *Calls) refer(leg uint64, b *bridge, req *model.Message) {
	user := req.User
	if b != nil {
		user = b.User // A request in a dialog names none.
	}
	if b == nil || !b.Preestablished || !b.Client.Joined {
		c.refuseButRaise(leg, noPreestablished, user, c.groupNamedBy(user, req), req)
		return
	}
	if req.Leaves {
		// A session that has ended meanwhile must not take the next call with it.
		if named := req.ReferredSession; named == 0 || named == b.Id || named == b.Call.GetSession() {
			b.clientLeft(req)
		}
		c.emit(call.Accept{Leg: leg})
		b.store()
		return
	}
	req = b.referredCall(req)
	if r, refused := c.refuseOriginator(req); refused {
		c.refuseButRaise(leg, r, b.User, req.Group, req)
		return
	}
	if b.Call != nil {
		c.refuseButRaise(leg, inUse, b.User, req.Group, req)
		return
	}
	c.emit(call.Accept{Leg: leg})
	asked := req.Body.Media
	if asked == nil { // TS 24.379 6.4
		asked = b.Client.Media.CloneVT()
		asked.Floor.ImplicitRequest = b.Implicit
	}
	b.CallControl = nil
	b.originate(req, b.controllingOffer(asked))
	b.store()
}

// clientLeft handles a REFER that leaves the call. That gets no Disconnect (TS 24.380 9.3), unless
// a Connect may have crossed it: the client would take that Connect for a new call, and stay in it.
func (b *bridge) clientLeft(refer *model.Message) {
	connectSent := b.Call.GetControlling().GetJoined() || b.Call.GetTerminating()
	// Only a client that has had a Connect can name the call's own session.
	firstConnectCrossed := connectSent && refer.ReferredSession != b.Call.Session
	// The REFER may be a late one, which crossed the end of an earlier stay in the same call. Nothing orders REFERs outside a dialog.
	mayBeLate := connectSent && slices.Contains(b.Disconnected, b.Call.Session)
	if firstConnectCrossed || mayBeLate || b.Call.GetConnectRepeated() {
		b.endCall(refer.Body.Info, false)
	} else {
		b.leaveCall(refer.Body.Info)
	}
}

// referredCall returns the INVITE that a REFER stands for.
func (b *bridge) referredCall(refer *model.Message) *model.Message {
	req := refer.CloneVT()
	req.User, req.Body.Info = b.User, cmp.Or(req.Body.Info, &model.Info{})
	info, listed := req.Body.Info, req.Body.Recipients.GetUris()
	switch {
	case req.ReferredSession != 0:
		req.Group = info.RequestUri
	case len(listed) == 1 && info.SessionType != model.FirstToAnswer && b.calls.view(b.User, model.AidCall).Group(listed[0]) != nil:
		req.Group = listed[0]
		if info.SessionType == "" || info.SessionType == model.Private {
			info.SessionType = groupType(b.calls.env.Group(req.Group))
		}
	case len(listed) == 1 && (info.SessionType == model.Chat || info.SessionType == model.Prearranged):
		req.Group = listed[0]
	case info.SessionType == "" && len(listed) > 1:
		info.SessionType = model.FirstToAnswer
	case info.SessionType == "":
		info.SessionType = model.Private
	}
	regroup.Follow(req, b.calls.regroups, b.calls.env.Affiliation)
	return req
}

// refuseOriginator holds what a participating function can tell without the controlling one (TS 24.379 6.3.2.1.8).
func (c *Calls) refuseOriginator(req *model.Message) (refusal, bool) {
	info, role := req.Body.Info, c.env.Role(req.User)
	switch level := levelOf(info); {
	case contradicts(info):
		return invalidCombination, true
	case info.SessionType == model.AdHoc && !c.isPartner(req.Group):
		return adHocByReferral, true
	case req.Group == "" && req.ReferredSession == 0:
		if r, refused := c.refuseCaller(req, info, info.SessionType); refused {
			return r, true
		}
		return refusePrivateEmergency(info), level == model.Emergency && !role.Allows(model.EmergencyPrivateCall)
	case c.isPartner(req.Group) && (!role.Allows(model.PartnerCall) || info.Broadcast == model.True && !role.Allows(model.BroadcastCall)):
		return notAuthorised, true
	}
	return c.refusePriorityRequest(req.User, info, model.Normal)
}
