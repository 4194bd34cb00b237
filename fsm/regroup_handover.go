package fsm

import (
	"cmp"
	"maps"
	"slices"

	"holdfast/fsm/internal/collections"
	"holdfast/internal/call"
	"holdfast/internal/model"
)

// No emergency is hidden or ended by making or removing a regroup. A regrouped group's heir is its regroup, and a removed regroup's
// heirs are its groups. Each shard gives its distress to the heir before it ends its own call.
//
// No transaction spans the two shards, so they merge presses as after an isolation, and repeat that until it is confirmed.
// A regrouped group keeps its own copy, since its radios must not be told that the emergency is over. A cancellation
// on either side then reaches the other in the same way.

const (
	// noticeTime is how long a regrouped group's call waits for its participants to confirm their notices.
	noticeTime = 2 * model.Second
	carryRetry = model.Second
)

// handover is the timer of the group's next step.
type handover struct{ group *group }

// handoverState is not stored. A new leader does again whatever its predecessor's records do not show as done.
type handoverState struct {
	carrying bool
	// The rest is about the call with this ID, which is to end.
	session uint64
	endsAt  int64
	movedTo map[string]bool
}

func (g *group) handOverLater() {
	if c := g.calls; c.enforcing && c.isolation == nil {
		c.deadlines.Set(handover{g}, c.now)
	}
}

// heirOf returns the group that has taken over from this one for a user, or nil, and the regroup that is the cause.
func (g *group) heirOf(user, earlier string) (heir *model.Group, cause *model.Regroup) {
	c := g.calls
	if config := c.regroups.RegroupOf(g.Id); config != nil {
		return config, config.Regroup
	}
	config := g.config()
	if !config.IsRemoved() {
		return nil, nil
	}
	own := cmp.Or(config.Constituent(earlier), config.OwnGroup(user, c.env.Affiliation(user)))
	return c.env.Group(own.GetId()), config.Regroup
}

func (g *group) isSuperseded() bool {
	return g.calls.regroups.RegroupOf(g.Id) != nil || g.config().IsRemoved()
}

func sharedForm(p *model.Press) model.Press_Shared {
	if p.Ended {
		return model.Press_ENDED
	}
	return model.Press_STANDING
}

// isCarried reports whether all of the group's distress is known to stand in an heir.
func (g *group) isCarried() bool {
	if !g.isSuperseded() {
		return false
	}
	for _, m := range g.members {
		for _, p := range m.Presses {
			heir, cause := g.heirOf(m.User, p.Peer)
			if !p.Ended && (heir == nil || p.Peer != heir.Id || p.Regroup != cause.Incarnation || p.Shared != model.Press_STANDING) {
				return false
			}
		}
	}
	return true
}

func (h handover) expire() {
	g := h.group
	if g.handover.carrying {
		return
	}
	g.linkPresses()
	offers := g.unsharedPresses()
	g.addMovingCall(offers)
	if len(offers) > 0 {
		g.handover.carrying = true
		g.calls.emit(call.CarryOver{Merge: offers[slices.Min(slices.Collect(maps.Keys(offers)))]})
		return
	}
	isCarried := g.isCarried()
	if g.session != nil && g.isSuperseded() && (isCarried || g.Condition.Level == model.Normal) {
		g.endCallAfterNotices()
	}
	if g.session == nil && g.inDistress() && isCarried && g.config().IsRemoved() {
		g.calls.forgetGroup(g) // Its members are told that it is removed, which voids all that they were told of it.
		return
	}
	g.retireIfOver()
}

// linkPresses makes the heir the peer of each press that stands.
func (g *group) linkPresses() {
	if !g.inDistress() {
		return
	}
	for _, m := range collections.Sorted(g.members) {
		carriedTo := ""
		for _, p := range m.Presses {
			heir, cause := g.heirOf(m.User, p.Peer)
			if !p.Ended && heir != nil && (p.Peer != heir.Id || p.Regroup != cause.Incarnation) {
				p.Peer, p.Regroup, p.Shared, carriedTo = heir.Id, cause.Incarnation, model.Press_NOTHING, heir.Id
			}
		}
		if carriedTo != "" {
			m.store()
			g.audit(model.AuditEvent_DISTRESS_CARRIED, m.User, carriedTo)
		}
	}
}

// unsharedPresses returns what each peer does not have yet, by peer.
func (g *group) unsharedPresses() map[string]*model.Merge {
	var pressed []string
	for user, m := range g.members {
		if slices.ContainsFunc(m.Presses, isUnshared) {
			pressed = append(pressed, user)
		}
	}
	slices.Sort(pressed)
	offers := map[string]*model.Merge{}
	for _, user := range pressed {
		m := g.members[user]
		for _, p := range m.Presses {
			if isUnshared(p) {
				theirs := offeredMember(g.offerTo(offers, p.Peer), user)
				theirs.Location, theirs.Position, theirs.AlertCancelledBy = m.Location, m.Position, m.AlertCancelledBy
				theirs.Presses = append(theirs.Presses, p.CloneVT())
			}
		}
	}
	return offers
}

func isUnshared(p *model.Press) bool { return p.Peer != "" && p.Shared != sharedForm(p) }

func (g *group) offerTo(offers map[string]*model.Merge, peer string) *model.GroupMerge {
	if offers[peer] == nil {
		offers[peer] = &model.Merge{FromGroup: g.Id, Groups: []*model.GroupMerge{{Id: peer}}}
	}
	return offers[peer].Groups[0]
}

func offeredMember(offer *model.GroupMerge, user string) *model.Member {
	if i := slices.IndexFunc(offer.Members, func(m *model.Member) bool { return m.User == user }); i >= 0 {
		return offer.Members[i]
	}
	offer.Members = append(offer.Members, &model.Member{User: user})
	return offer.Members[len(offer.Members)-1]
}

// addMovingCall has the heir invite those who would otherwise be left without a call: all in an emergency or imminent peril,
// and in a chat call the plain phones and partners' users, who cannot act on a notice.
func (g *group) addMovingCall(offers map[string]*model.Merge) {
	s, c := g.session, g.calls
	if s == nil || !g.isSuperseded() {
		return
	}
	if g.handover.session != s.Id {
		g.handover = handoverState{session: s.Id, endsAt: c.now + noticeTime, movedTo: map[string]bool{}}
	}
	move := func(user string, onlyToChat bool) {
		heir, _ := g.heirOf(user, "")
		if heir.HasMember(user) && !g.handover.movedTo[heir.Id] && (!onlyToChat || !heir.Prearranged) {
			offer := g.offerTo(offers, heir.Id)
			offer.Call = &model.Session{Caller: s.Caller, CallingAlias: s.CallingAlias, Audio: s.Audio.CloneVT()}
			offeredMember(offer, user).Moving = true
		}
	}
	isCalm := g.Condition.Level == model.Normal
	for _, p := range collections.Sorted(s.participants) {
		isArriving := s.Gathers && p.State == model.Participant_INVITED
		if !isCalm || isArriving || p.Plain || c.isPartner(p.User) {
			move(p.User, isCalm)
		}
	}
	for _, user := range g.movingUsers() { // Two regroups have followed each other closely.
		move(user, isCalm)
	}
}

func (g *group) endCallAfterNotices() {
	c := g.calls
	awaitsNotice := func(user string) bool {
		m := g.members[user]
		return !c.isPartner(user) && (m == nil || !m.Notice.GetConfirmed())
	}
	if g.announcedRegroup() != nil && c.now < g.handover.endsAt && slices.ContainsFunc(g.session.users(), awaitsNotice) {
		c.deadlines.Set(handover{g}, g.handover.endsAt)
	} else if s := g.session; s.caller != nil {
		s.abort(isRegrouped)
	} else {
		s.end(nil)
	}
}

// carriedOver takes the answer to an offer. Word that a press has ended counts even if the peer is gone.
func (c *Calls) carriedOver(e call.CarriedOver) {
	g, offer := c.groups[e.Merge.FromGroup], e.Merge.Groups[0]
	if g == nil {
		return
	}
	g.handover.carrying = false
	for _, theirs := range offer.Members {
		for _, sent := range theirs.Presses {
			ours := g.members[theirs.User].findPress(sent)
			if ours != nil && ours.Peer == sent.Peer && ours.Regroup == sent.Regroup && (e.Accepted || sent.Ended) {
				ours.Shared = sharedForm(sent)
				g.members[theirs.User].store()
			}
		}
	}
	if e.Accepted && offer.Call != nil && g.handover.movedTo != nil {
		g.handover.movedTo[offer.Id] = true
	}
	if e.Accepted {
		g.handOverLater()
	} else {
		c.deadlines.Set(handover{g}, c.now+carryRetry)
	}
}

func (m *member) findPress(like *model.Press) *model.Press {
	if m == nil {
		return nil
	}
	if i := slices.IndexFunc(m.Presses, func(p *model.Press) bool { return samePress(p, like) }); i >= 0 {
		return m.Presses[i]
	}
	return nil
}

// takeOver merges what a peer offers, and reports whether it has.
func (c *Calls) takeOver(from *model.Merge) (accepted bool) {
	theirs := from.Groups[0]
	config := c.config(theirs.Id)
	if config == nil || isForOtherRegroup(theirs, config.Regroup) || theirs.Call != nil && config.IsRemoved() {
		return false
	}
	g := c.group(theirs.Id)
	for _, m := range theirs.Members {
		for _, p := range m.Presses {
			p.Peer, p.Shared = from.FromGroup, sharedForm(p)
			if ours := g.members[m.User].findPress(p); ours != nil && (ours.Peer == "" || ours.Peer == p.Peer) {
				ours.Peer, ours.Regroup, ours.Shared = p.Peer, p.Regroup, p.Shared
			}
		}
	}
	g.mergeDistress(theirs)
	if theirs.Call != nil {
		g.continueCall(theirs.Call, movingUsers(theirs.Members))
	}
	g.handOverLater()
	return true
}

// isForOtherRegroup holds while one of the two shards has yet to learn that a regroup was removed and made again with its ID.
// The receiver could otherwise confirm a press, and then drop it with the old regroup.
func isForOtherRegroup(offer *model.GroupMerge, ours *model.Regroup) bool {
	return ours != nil && slices.ContainsFunc(offer.Members, func(m *model.Member) bool {
		return slices.ContainsFunc(m.Presses, func(p *model.Press) bool { return !p.Ended && p.Regroup != ours.Incarnation })
	})
}
