package fsm

import (
	"holdfast/fsm/internal/collections"
	"holdfast/internal/call"
	"holdfast/internal/machine/journal"
	"holdfast/internal/model"
)

// An isolated shard serves a replicated shard's groups and users while that has no quorum. It runs the same procedures, on records
// of its own. This file has how it begins and what it refuses, isolation_former.go the calls that were up before, and
// isolation_evacuate.go how it ends.

var (
	onlyEmergencies   = refusal{status: 503, warning: "the cluster has no quorum, and serves only emergencies until it has"}
	notPreestablished = refusal{status: 503, warning: "the cluster has no quorum, so a session cannot be pre-established: call on demand"}
)

type isolation struct {
	id uint64
	// serves lasts from Inherit until StopServing. At other times another shard tells the groups' members, and this one must not.
	serves bool
	// former is the replicated shard's calls by their legs, and ungathered those of groups by the group. Neither is stored.
	former      map[uint64]*formerCall
	ungathered  map[string]*formerCall
	emergencies map[uint64]*model.FormerCallEmergency
}

func (c *Calls) loadIsolation(stored *journal.Records) {
	env, ok := c.env.(call.Isolation)
	if !ok || env.IsolationID() == 0 {
		return
	}
	c.isolation = &isolation{id: env.IsolationID(), emergencies: map[uint64]*model.FormerCallEmergency{}}
	for _, e := range stored.FormerCallEmergencies {
		c.isolation.emergencies[e.Session] = e
	}
}

// isolationID is 0 in a replicated shard.
func (c *Calls) isolationID() uint64 {
	if c.isolation == nil {
		return 0
	}
	return c.isolation.id
}

// Inherit has an isolated shard serve, with what this node last knew of the replicated one. It takes ownership of those records.
// It may be called again, when the quorum is lost once more. A group that is still known here then stays as it is.
func (c *Calls) Inherit(replicated *journal.Records, now int64) []call.Effect {
	c.now = now
	c.isolation.serves = true
	c.isolation.noteFormerCalls(replicated)
	members := map[string][]*model.Member{}
	for _, m := range replicated.Members {
		members[m.Group] = append(members[m.Group], m)
	}
	for _, state := range replicated.Groups {
		if g := c.groups[state.Id]; (g == nil || g.isBlank()) && (state.AdHoc != nil || isInDistress(state, members[state.Id])) {
			c.group(state.Id).inherit(state, members[state.Id])
		}
	}
	for _, g := range collections.Sorted(c.groups) {
		g.serveAgain()
	}
	return c.drain()
}

func (g *group) isBlank() bool { return g.Version == 0 && g.session == nil && len(g.members) == 0 }

func isInDistress(state *model.GroupState, members []*model.Member) bool {
	for _, m := range members {
		if m.Alert == model.True {
			return true
		}
	}
	return state.Condition.Level != model.Normal
}

// inherit keeps what each member has confirmed, so that nobody is alarmed a second time. It leaves out the requests
// that are under way, whose dialogs are the replicated shard's, and TNG2, whose expiry is for that shard to record.
func (g *group) inherit(state *model.GroupState, members []*model.Member) {
	c := g.calls
	state.Condition.Deadline = 0
	g.setState(state)
	c.journal.Put(state)
	for _, m := range members {
		record := &model.Member{
			Group: m.Group, User: m.User, Level: m.Level, Alert: m.Alert, AlertCancelledBy: m.AlertCancelledBy, Location: m.Location,
			Version: m.Version, Since: m.Since, AckedCondition: m.AckedCondition, AckedUpdate: m.AckedUpdate, Position: m.Position,
			Standing: m.Standing, CalledAlias: m.CalledAlias, Dismissed: m.Dismissed,
			RefusedNotification: m.RefusedNotification, RefusedCondition: m.RefusedCondition,
		}
		for _, p := range m.Presses {
			if !p.Ended {
				record.Presses = append(record.Presses, p)
			}
		}
		c.loadMember(record).store()
		for _, p := range record.Presses {
			p.Inherited = true
		}
	}
}

// refuseInIsolation returns why an isolated shard does not serve a first request.
func (c *Calls) refuseInIsolation(req *model.Message) (refusal, bool) {
	switch {
	case c.isolation == nil || req.Method != "INVITE":
		return refusal{}, false
	case req.Preestablishes: // It would outlive the isolation, and could not be moved.
		return notPreestablished, true
	case c.env.System().IsolatedOperation == model.IsolatedOperation_ISOLATED_ALL, req.RaisesDistress():
		return refusal{}, false
	}
	g := c.groups[req.Group]
	if s := c.sessions[req.Session]; s != nil {
		g = c.groups[s.Group]
	}
	return onlyEmergencies, g == nil || g.Condition.Level == model.Normal && g.alerts == 0
}
