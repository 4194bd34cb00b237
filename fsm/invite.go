package fsm

import (
	"holdfast/internal/call"
	"holdfast/internal/model"
)

// Inviting a user: at a device, through a pre-established session, or at a partner.

// invite calls a user into the session (TS 24.379 6.3.3.1.2).
func (c *Calls) invite(s *session, whom *model.Participant) *participant {
	whom.Id, whom.State, whom.Acked = c.env.NewID(model.SlotOf(s.Id)), model.Participant_INVITED, &model.SyncState{}
	device := c.deviceAt(whom.User, whom.Contact)
	mode := commencement(s.Commencement, s.condition().Level, device)
	whom.Bridged = automatic(mode) && !whom.Direct && !whom.Plain && c.env.Preestablished(whom.User)
	whom.Trunk = whom.Bridged || c.isPartner(whom.User)
	p := c.add(s, whom)
	if s.group != nil {
		p.Acked.Version = c.invited(p).AckedCondition // It may have missed a cancellation.
	}
	content := c.describe(p)
	if p.Acked.Version != s.condition().Version {
		c.markUnsure(p)
	}
	p.Acked, content.Commencement = s.syncState(), mode
	if info := content.Body.Info; info != nil {
		if s.condition().Level == model.Normal {
			info.CallingUser = s.Caller
		}
		if info.CallingUser == s.Caller {
			info.CallingAlias, info.CalledAlias = s.CallingAlias, s.CalledAlias
		}
	}
	invitation := call.Invite{Leg: p.Id, User: p.User, Contact: p.Contact, Content: content}
	if p.Bridged {
		if p.Contact != "" {
			p.Instance = device.GetInstance()
		}
		invitation.Slot = c.env.Slot(p.User)
		invitation.Inner, invitation.Contact, content.Body.Info.ClientId = true, c.env.System().PreestablishedIdentity, p.Instance
	}
	c.emit(invitation)
	return p
}

func automatic(mode model.Commencement) bool {
	return mode == model.Commencement_AUTOMATIC || mode == model.Commencement_FORCED
}

// commencement lets a device that has published manual answer ring, unless the call has priority (TS 24.379 6.3.2.2.5.1).
func commencement(asked model.Commencement, level model.Level, device *model.Binding) model.Commencement {
	if asked == model.Commencement_AUTOMATIC && level == model.Normal && device != nil && device.AutomaticAnswer != nil && !*device.AutomaticAnswer {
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
func (c *Calls) inviteAgain(p *participant) {
	c.remove(p)
	again := c.invite(p.session, &model.Participant{User: p.User, Contact: p.Contact, RingDeadline: p.RingDeadline, Plain: p.Plain, Direct: p.Direct})
	if p.session.Unconfirmed {
		c.addMediaLeg(again, false)
	}
}
