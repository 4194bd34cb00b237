package fsm

import (
	"cmp"

	"holdfast/internal/call"
	"holdfast/internal/model"
)

// Inviting a user: at a device, through a pre-established session, or at a partner.

// invite calls a user into the session (TS 24.379 6.3.3.1.2).
func (s *session) invite(whom *model.Participant) *participant {
	c := s.calls
	whom.Id, whom.State, whom.Acked = c.env.NewID(model.SlotOf(s.Id)), model.Participant_INVITED, &model.SyncState{}
	device := c.deviceAt(whom.User, whom.Contact)
	mode := commencement(s.Commencement, s.condition().Level, device)
	whom.Bridged = automatic(mode) && !whom.Direct && !whom.Plain && c.env.Preestablished(whom.User)
	whom.Trunk = whom.Bridged || c.isPartner(whom.User)
	p := s.add(whom)
	p.chooseKeys()
	content := p.describe()
	content.Commencement = mode
	p.progress().Stated(s.condition().Version, c.now)
	p.Acked.Priority = s.condition().Level
	if info := content.Body.Info; info != nil {
		// An alert's indication is about the calling user, so it must keep the name of the one who ended the last condition.
		if s.condition().Level == model.Normal && info.Alert == model.Absent {
			info.CallingUser = s.Caller
		}
		if info.CallingUser == s.Caller {
			info.CallingAlias, info.CalledAlias = s.CallingAlias, s.CalledAlias
		}
		if s.Type == model.AdHoc {
			info.CalledAlias = c.groups[s.Group].members[p.User].CalledAlias
		}
	}
	p.introduce(content)
	invitation := call.Invite{Leg: p.Id, User: p.User, Contact: p.Contact, Content: content, Gateway: p.routeToGateway()}
	invitation.NeedsTLS = p.needsTLS()
	if p.Bridged {
		if p.Contact != "" {
			p.Instance = device.GetInstance()
		}
		invitation.Slot = c.env.Slot(p.User)
		invitation.Inner, invitation.Contact = true, c.env.System().PreestablishedIdentity
		content.Body.Info.ClientId = p.Instance
	}
	c.emit(invitation)
	return p
}

// needsTLS reports whether our INVITE holds keys that must not travel in the clear (RFC 4568 8.3).
func (p *participant) needsTLS() bool {
	return p.OfferedCrypto != nil && p.session.mediaRules().Required()
}

// introduce names the caller for the headers of an INVITE. A user in an emergency is named, whatever it has asked for.
func (p *participant) introduce(invitation *model.Content) {
	s := p.session
	invitation.Caller = cmp.Or(s.Group, s.Caller)
	invitation.Anonymous = s.Group == "" && p.other().Anonymous && s.condition().Level == model.Normal
}

// denyAlert says in the INVITE of an emergency that its caller has no alert (TS 24.379 6.3.3.1.7). No other message says so:
// there the same words are a cancellation, and that includes the re-INVITE which a pre-established session would make of them.
func (p *participant) denyAlert(info *model.Info) {
	if p.State == model.Participant_INVITED && !p.Bridged && info.Emergency == model.True {
		info.Alert = model.False
	}
}

// learnFromAnswer takes in what the 200 to our INVITE says of the callee.
func (p *participant) learnFromAnswer(res *model.Message) {
	p.Anonymous = res.Anonymous
	if p.Plain && res.McpttClient { // Its refusal of the first INVITE had another cause than the body, so it is still owed an Info.
		p.Plain, p.Outdated, p.Acked = false, true, &model.SyncState{}
	}
}

func automatic(mode model.Commencement) bool {
	return mode == model.Commencement_AUTOMATIC || mode == model.Commencement_FORCED
}

// commencement lets a device that has published manual answer ring, unless the call has priority (TS 24.379 6.3.2.2.5.1).
func commencement(asked model.Commencement, level model.Level, device *model.Binding) model.Commencement {
	wantsManual := device != nil && device.AutomaticAnswer != nil && !*device.AutomaticAnswer
	if asked == model.Commencement_AUTOMATIC && level == model.Normal && wantsManual {
		return model.Commencement_MANUAL
	}
	return asked
}

// deviceAt returns the device with a contact, or for "" the newest, or nil.
func (c *Calls) deviceAt(user, contact string) *model.Binding {
	for _, device := range c.env.Devices(user) {
		if contact == "" || device.Contact == contact {
			return device
		}
	}
	return nil
}

// inviteAgain replaces a leg that still rings.
func (p *participant) inviteAgain() {
	p.remove()
	again := p.session.invite(&model.Participant{
		User: p.User, Contact: p.Contact, RingDeadline: p.RingDeadline, Plain: p.Plain, Direct: p.Direct,
		Telephone: p.Telephone.CloneVT(), OtherProfile: p.OtherProfile,
	})
	if p.session.Unconfirmed {
		again.addMediaLeg(false)
	}
}

// invitationFailed tries another form of the INVITE, if the failure calls for one.
func (p *participant) invitationFailed(res *model.Message) {
	wasBridged := p.Bridged
	if wasBridged && res.Status != timedOut.status {
		// The participating function has refused, so its client was told nothing, and nothing can reach it late.
		p.Bridged = false
		p.progress().Overtaken(p.progress().Known())
	}
	switch {
	case isGatewayUnavailable(res):
		p.tryNextAddress("was unavailable")
	case res.Status == useDevice.status && wasBridged:
		p.Direct = true
		p.inviteAgain()
	case p.mayWantOtherProfile(res): // This comes first, since an MCPTT client needs the Info whichever profile it wants.
		p.OtherProfile = true
		p.inviteAgain()
	case wantsOnlySDP(res) && !p.Plain && !p.Trunk:
		p.Plain, p.OtherProfile = true, false
		p.inviteAgain()
	default:
		p.session.kind.failed(p, res)
	}
}

// deviceOf returns the contact of the named client, or else of the one that affiliated. For neither it returns "", the newest.
func (c *Calls) deviceOf(user, client string) string {
	client = cmp.Or(client, c.env.Affiliation(user).GetPublication().GetClientId())
	for _, device := range c.env.Devices(user) {
		if client != "" && device.Instance == client {
			return device.Contact
		}
	}
	return ""
}
