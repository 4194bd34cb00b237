package fsm

import (
	"slices"

	"holdfast/fsm/internal/collections"
	"holdfast/internal/call"
	"holdfast/internal/model"
)

// The limit N6 of the group calls that one user is in at once (TS 24.379 10.1.1.3.1.1, 10.1.2.3.1.1).
//
// A user's calls lie in several shards, and no transaction spans those. So each shard copies to the directory who is in its
// groups' calls, after its own commit. Such a write can be lost with its leader, or land after a later one. The shard therefore
// compares the copy with its calls whenever either changes, and at each takeover, and writes the difference.

// exceedsGroupCalls reports whether N6 keeps the sender of an INVITE out of a group's call.
func (c *Calls) exceedsGroupCalls(config *model.Group, req *model.Message) bool {
	return c.atGroupCallLimit(req.User, config.Id) && !c.raisesCondition(config, req)
}

// mayExceedGroupCalls is exceedsGroupCalls for an INVITE that has not been checked, and may name a session instead of a group.
func (c *Calls) mayExceedGroupCalls(req *model.Message) bool {
	if c.env.System().GetMaxGroupCalls() == 0 {
		return false
	}
	id := req.Group
	if s := c.sessions[req.Session]; s != nil {
		id = s.Group
	}
	config := c.config(id)
	return config != nil && c.exceedsGroupCalls(config, req)
}

// atGroupCallLimit reports whether a group's call would be one too many for a user. One in an emergency or imminent peril never is.
func (c *Calls) atGroupCallLimit(user, id string) bool {
	limit := int(c.env.System().MaxGroupCalls)
	if limit == 0 {
		return false
	}
	if g := c.groups[id]; g != nil && g.Condition.Level != model.Normal {
		return false
	}
	here := c.groupCallsHere(user)
	count := len(here)
	for _, other := range c.recordedGroupCalls(user) {
		if !c.env.Holds(other) {
			count++
		}
	}
	return count >= limit && !slices.Contains(here, id)
}

// groupCallsHere returns the groups of this shard whose calls count for a user. A partner's user has the limit of its own
// system, and a telephone has none. An invitation does not count, or one to a radio that is gone would keep its user out.
func (c *Calls) groupCallsHere(user string) (groups []string) {
	if c.env.System().GetMaxGroupCalls() == 0 || c.env.User(user) == nil {
		return nil
	}
	for _, p := range c.participantsOf[user] {
		if id := p.session.Group; id != "" && p.State != model.Participant_INVITED && !slices.Contains(groups, id) {
			groups = append(groups, id)
		}
	}
	return groups
}

func (c *Calls) recordedGroupCalls(user string) []string {
	if directory, ok := c.env.(call.GroupCallDirectory); ok {
		return directory.GroupCalls(user)
	}
	return nil
}

// recordGroupCall follows a participant's coming or going.
func (p *participant) recordGroupCall() {
	if p.session.Group != "" && p.calls.env.System().GetMaxGroupCalls() != 0 {
		p.calls.reconcileGroupCalls(p.User)
	}
}

// reconcileGroupCalls writes what the directory has wrong of a user and this shard's groups, deleted ones included.
func (c *Calls) reconcileGroupCalls(user string) {
	if c.isolation != nil { // The records are the replicated shard's.
		return
	}
	here, recorded := c.groupCallsHere(user), c.recordedGroupCalls(user)
	for _, id := range here {
		if !slices.Contains(recorded, id) {
			c.emit(call.SetGroupCall{User: user, Group: id, In: true})
		}
	}
	for _, id := range recorded {
		if c.env.Holds(id) && !slices.Contains(here, id) {
			c.emit(call.SetGroupCall{User: user, Group: id})
		}
	}
}

// reconcileAllGroupCalls is for a new leader, and for a limit that may have changed. With no limit, it deletes every record.
func (c *Calls) reconcileAllGroupCalls() {
	if directory, ok := c.env.(call.GroupCallDirectory); ok {
		for _, user := range directory.UsersInGroupCalls() {
			c.reconcileGroupCalls(user)
		}
	}
	if c.env.System().GetMaxGroupCalls() == 0 {
		return
	}
	for _, legs := range collections.Sorted(c.participantsOf) {
		c.reconcileGroupCalls(legs[0].User)
	}
	for _, g := range collections.Sorted(c.groups) {
		if g.session != nil && g.session.invitesMembers() { // A higher limit lets more members be invited.
			g.reconcileMembersLater()
		}
	}
}
