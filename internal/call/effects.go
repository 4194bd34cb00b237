package call

import (
	"holdfast/internal/codec/floormsg"
	"holdfast/internal/model"
)

// Effect is something that a procedure wants done, once its records are committed.
// SDP in an effect has no addresses or ports: the shard fills them in.
type Effect interface{ effect() }

type (
	// Invite opens a leg to one of a user's contacts, or to the newest if it names none.
	Invite struct {
		Leg           uint64
		User, Contact string
		// Inner says that Contact is a service or session identity of this system, which Slot serves.
		Inner   bool
		Slot    uint32
		Content *model.Content
		// Gateway is set if User is a telephone.
		Gateway *GatewayRoute
		// NeedsTLS has it fail at once for a contact that is not reached by TLS.
		NeedsTLS bool
	}
	// SendMessage sends a user a MESSAGE, on a leg of its own.
	SendMessage struct {
		Leg           uint64
		User, Contact string
		Content       *model.Content
	}
	// Publish affiliates a user to a partner's group, or for Expires 0 withdraws that.
	Publish struct {
		Leg     uint64
		Group   string
		Content *model.Content
		Expires uint32
	}
	// ResolveAlias asks a partner who holds its alias. The answer comes as Informed.
	ResolveAlias struct {
		Leg     uint64
		Alias   string
		Content *model.Content
	}
	// Progress answers a request provisionally.
	Progress struct {
		Leg     uint64
		Status  uint32
		Content *model.Content
	}
	// Accept answers the leg's request with 200. If Content has a priority, the
	// peer's Resource-Priority is corrected to it first, and Confirmed reports success.
	Accept struct {
		Leg     uint64
		Content *model.Content
		Expires uint32 // Seconds, for a subscription.
		// Deferred makes it a 202, for a MESSAGE that has yet to be delivered (RFC 3428 7).
		Deferred bool
	}
	// Refuse answers the leg's request with a failure. That ends a new leg, and no other.
	Refuse struct {
		Leg     uint64
		Status  uint32
		Reason  string // Empty for the usual phrase.
		Content *model.Content
		// Group, Target and Cause go only to the audit trail. They may be empty.
		Group, Target, Cause string
	}
	// RecordRejected records a refusal that no response of the procedures' carries. Unless it is Ordinary, distress was asked for.
	RecordRejected struct {
		User, Group, Cause string
		Ordinary           bool
	}
	// Reinvite gives a leg the present state of its call.
	Reinvite struct {
		Leg     uint64
		Content *model.Content
		// InDoubt has a 481 end the leg, even if the peer may only lack our 200 so far.
		InDoubt bool
	}
	// Doubt says that a leg's peer may have hung it up unheard, or have taken another shard's answer to its INVITE.
	Doubt struct{ Leg uint64 }
	// Inform sends an INFO.
	Inform struct {
		Leg     uint64
		Content *model.Content
	}
	// Notify gives a subscriber the present state.
	Notify struct {
		Leg     uint64
		Content *model.Content
		Expires uint32 // Seconds left.
		Ending  string // The reason, in the last one.
	}
	// Release ends a leg, by whatever its state calls for.
	Release struct {
		Leg  uint64
		Info *model.Info // For the BYE, if one is needed.
	}
	// Abandon is Release for a first request of ours that must not be sent again.
	Abandon struct{ Leg uint64 }
	// Reconcile asks that a leg be reconciled when its dialog is free.
	Reconcile struct {
		Leg    uint64
		Urgent bool
	}
	// Affiliate writes an implicit affiliation to the directory.
	Affiliate struct{ User, Group string }
	// SetPreestablished writes to the directory whether a user has a pre-established session.
	SetPreestablished struct {
		User           string
		Preestablished bool
	}
	// SetGroupCall writes to the directory whether a user is in a group's call.
	SetGroupCall struct {
		User, Group string
		In          bool
	}
	// Regroup writes a user's request to make or remove a regroup to the directory. The answer comes as Regrouped.
	Regroup struct{ *model.PendingRegrouping }
	// CarryOver offers one group's distress and call to the shard of another. The answer comes as CarriedOver.
	CarryOver struct{ Merge *model.Merge }
	// Locate writes a location that came inside a dialog to the directory.
	Locate struct {
		User string
		At   *model.Position
	}

	// AddMediaLeg puts a leg on its call's floor and relay, or renews it there.
	AddMediaLeg = Seat
	// Seat is AddMediaLeg under the name that the exported fsm.NewFloors was released with.
	Seat struct {
		Leg, Session uint64
		User, Group  string
		Rules        Rules
		// Media is the peer's SDP. Its first format is the one that it is sent.
		Media *model.Media
		SSRC  uint32
		// Level is this user's own distress.
		Level      model.Level
		Priority   uint8 // The role's.
		ListenOnly bool
		// Anonymous keeps its name out of Floor Taken.
		Anonymous bool
		// ImplicitRequest numbers its last implicit floor request. The floor serves each number once.
		ImplicitRequest uint64
		// Announce repeats the floor's state to it, as it may have ignored our new address so far.
		Announce bool
		// Awaited is a callee who has not answered, in a call that has begun: what it
		// should hear is kept for it. Media is then our offer, with no addresses.
		Awaited bool
		// Bridged is a leg of a bridge, and Session then names the bridge.
		Bridged bool
	}
	// SendCallControl sends Connect or Disconnect on a leg's floor channel.
	SendCallControl struct {
		Leg     uint64
		Message floormsg.Message
	}
	// RemoveMediaLeg takes a leg off the floor and the relay.
	RemoveMediaLeg struct{ Leg uint64 }
	// DiscardEarlyMedia drops the voice that was kept for an awaited callee.
	DiscardEarlyMedia struct{ Leg uint64 }
	// PressKey passes on a key that a phone has pressed, which came by INFO.
	PressKey struct {
		Leg   uint64
		Digit byte
	}
	// SetFloorRules changes the rules of a call's floor.
	SetFloorRules struct {
		Session uint64
		Rules   Rules
	}
)

// GatewayRoute is the one address of a telephone gateway that an INVITE goes to.
type GatewayRoute struct {
	*model.Gateway
	Address *model.GatewayAddress
	// Caller and Callee are international numbers. Caller may be empty.
	Caller, Callee string
}

// Rules is what floor control needs to know of a call. Times are milliseconds.
type Rules struct {
	Duplex bool
	// Relayed is a call of two legs whose floor control server is behind one of them.
	Relayed   bool
	Broadcast bool
	Queueing  bool
	Level     model.Level
	TalkTime  int64
	HangTime  int64 // 0 for a call that silence does not end.
}

func (Invite) effect()            {}
func (SendMessage) effect()       {}
func (Progress) effect()          {}
func (Abandon) effect()           {}
func (Doubt) effect()             {}
func (Accept) effect()            {}
func (Refuse) effect()            {}
func (RecordRejected) effect()    {}
func (Reinvite) effect()          {}
func (Inform) effect()            {}
func (Notify) effect()            {}
func (Release) effect()           {}
func (Reconcile) effect()         {}
func (Affiliate) effect()         {}
func (SetPreestablished) effect() {}
func (SetGroupCall) effect()      {}
func (SendCallControl) effect()   {}
func (Publish) effect()           {}
func (ResolveAlias) effect()      {}
func (Regroup) effect()           {}
func (CarryOver) effect()         {}
func (Locate) effect()            {}
func (AddMediaLeg) effect()       {}
func (RemoveMediaLeg) effect()    {}
func (DiscardEarlyMedia) effect() {}
func (SetFloorRules) effect()     {}
func (PressKey) effect()          {}
