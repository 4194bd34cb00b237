package fsm

import (
	"slices"

	"holdfast/fsm/internal/collections"
	"holdfast/internal/call"
	"holdfast/internal/model"
)

// What every kind of call has in common.

// session is one call that this shard controls.
type session struct {
	*model.Session
	calls        *Calls
	kind         callKind
	participants map[uint64]*participant
	joined       int
	caller       *participant // While it awaits our final response.
	ssrcs        map[uint32]bool
	subscribers  map[uint64]*subscription
	joinedUsers  []string // Sorted, and nil until it is needed.
	called       string   // Whom a private call was for. It is not stored, and serves only to explain a refusal.
}

// callKind is all that differs between kinds of call. The kinds are groupCall and privateCall.
type callKind interface {
	// condition returns the call's in-progress emergency or imminent peril state.
	condition() *model.Condition
	// levelOf returns a user's own emergency or imminent peril state, which is its rank on the floor.
	levelOf(user string) model.Level
	// decide answers what a re-INVITE asks of the condition.
	decide(p *participant, req *model.Message) decision
	// cancelByOperator ends the condition, and reports whether there was one.
	cancelByOperator() bool

	// listensOnly reports whether a user may not talk.
	listensOnly(user string) bool
	// mayStay reports whether the provisioning still allows a participant in the call.
	mayStay(p *participant) bool

	// conditionInfo returns what the next message to a participant says of the condition, and the location that goes with it.
	conditionInfo(p *participant) (*model.Info, []*model.Part)
	// restatesCondition reports whether a re-INVITE repeats a condition that the participant has confirmed.
	restatesCondition(p *participant) bool
	// keying returns the SDP whose key material the participant is given, or nil.
	keying(p *participant) *model.Media

	// The rest follow a participant's life, in its order.

	added(p *participant)
	// invitationSettled says that our INVITE is no longer being repeated. Unless it was answered, a copy may still be on its way.
	invitationSettled(p *participant, answered bool)
	progressed(p *participant, res *model.Message)
	answered(p *participant, res *model.Message)
	failed(p *participant, res *model.Message)
	// mediaChanging says that the participant's SDP is about to be replaced.
	mediaChanging(p *participant, next *model.Media)
	// upToDate says that the participant has confirmed the present condition, and that its dialog is free.
	upToDate(p *participant)
	// leave takes out a participant whose leg has ended, and ends the call if it cannot go on (TS 24.379 6.3.8.1).
	leave(p *participant, why *model.Info)
	// lost is leave for a participant that did not choose to go.
	lost(p *participant)
	// removing says that the participant is about to be removed, for whatever cause.
	removing(p *participant)
	// released says that the participant has been removed because the call ends.
	released(p *participant)
	ended()
}

func (s *session) condition() *model.Condition { return s.kind.condition() }

func (s *session) rules() call.Rules {
	rules := call.Rules{
		Duplex: s.Duplex, Relayed: s.Relayed && !s.Duplex, Broadcast: s.Broadcast, Queueing: s.Queueing,
		Level: s.condition().Level, TalkTime: s.MaxTalkTime, HangTime: s.HangTime,
	}
	if s.Type == model.AdHoc && s.calls.groups[s.Group].inDistress() { // The next train may come after a long silence.
		rules.HangTime = 0
	}
	return rules
}

// invitesMembers reports whether the call is one that a group's members are invited to.
func (s *session) invitesMembers() bool { return s.Type == model.Prearranged || s.Type == model.AdHoc }

func (c *Calls) loadSession(record *model.Session) *session {
	s := &session{Session: record, calls: c, participants: map[uint64]*participant{}, ssrcs: map[uint32]bool{}}
	c.sessions[s.Id] = s
	if s.EndsAt != 0 {
		c.deadlines.Set(s, s.EndsAt)
	}
	if s.Group != "" {
		g := c.group(s.Group)
		g.session = s
		s.kind = groupCall{g}
	} else {
		s.kind = privateCall{s}
	}
	return s
}

func (c *Calls) startSession(record *model.Session, slot uint32) *session {
	record.Id = c.env.NewID(slot)
	c.journal.Put(record)
	return c.loadSession(record)
}

func (s *session) store() { s.calls.journal.Put(s.Session) }

func (s *session) add(record *model.Participant) *participant {
	record.Session = s.Id
	record.FloorPriority = s.calls.env.Role(record.User).GetFloorPriority()
	record.ListenOnly = s.kind.listensOnly(record.User)
	p := s.calls.loadParticipant(record)
	p.store()
	s.kind.added(p)
	p.recordGroupCall()
	return p
}

// admit makes the sender of an INVITE a participant. It is the session's caller until it is accepted.
func (s *session) admit(leg uint64, req *model.Message, media *model.Media) *participant {
	p := s.add(&model.Participant{
		Id: leg, User: req.User, Instance: req.Instance, State: model.Participant_CALLING,
		Media: media, Plain: req.Plain, Anonymous: req.Anonymous, Correctable: req.Correctable, Trunk: req.Flow.Trunk(),
		RingDeadline: s.calls.now + s.calls.env.System().RingTimeout, Telephone: telephoneOf(req),
		// Another relay ignores our floor messages until it has our answer, so the floor must be announced again then.
		Moved: req.Flow.Trunk(),
		Acked: &model.SyncState{Version: s.condition().Version, Priority: s.priorityOf(req)},
	})
	if rules := s.mediaRules(); media.Unanswered && rules.Required() && rules.MayEncrypt(s.Audio) {
		p.OfferedCrypto = rules.NewKeys()
	}
	return p
}

// priorityOf returns the level of a request's Resource-Priority. A partner's values are its own affair, and are never corrected.
func (s *session) priorityOf(req *model.Message) model.Level {
	if req.Flow.GetPartner() != "" {
		return s.condition().Level
	}
	return req.GetPriority()
}

// abort ends a session whose caller still waits.
func (s *session) abort(r refusal) {
	s.calls.refuse(s.caller.Id, r)
	s.caller.remove()
	s.end(nil)
}

func (s *session) end(why *model.Info) {
	c := s.calls
	for _, subscriber := range collections.Sorted(s.subscribers) {
		subscriber.terminate("noresource")
	}
	for _, p := range collections.Sorted(s.participants) {
		c.emit(call.Release{Leg: p.Id, Info: why})
		p.remove()
		s.kind.released(p)
	}
	s.audit(model.AuditEvent_CALL_ENDED, "", s.Caller)
	if s.EndsAt != 0 {
		c.deadlines.Set(s, 0)
	}
	delete(c.sessions, s.Id)
	c.journal.Delete(s.Session)
	s.kind.ended()
}

// legsIn returns a user's legs in a session, which may be nil.
func (c *Calls) legsIn(s *session, user string) (legs []*participant) {
	for _, p := range c.participantsOf[user] {
		if p.session == s {
			legs = append(legs, p)
		}
	}
	return legs
}

// users returns who has joined, sorted. The list is shared: never change it.
func (s *session) users() []string {
	if s == nil {
		return nil
	}
	if s.joinedUsers == nil {
		for _, p := range s.participants {
			if p.joined() {
				s.joinedUsers = append(s.joinedUsers, p.User)
			}
		}
		slices.Sort(s.joinedUsers)
		s.joinedUsers = slices.Compact(s.joinedUsers)
	}
	return s.joinedUsers
}
