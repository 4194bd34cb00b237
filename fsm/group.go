package fsm

import (
	"holdfast/fsm/internal/progress"
	"holdfast/internal/call"
	"holdfast/internal/model"
)

// group is a group's state in this shard, which outlives its calls.
type group struct {
	*model.GroupState
	calls   *Calls
	session *session // Its call, or nil.
	members map[string]*member
	updates []*member // Those whose own emergency state or alert has ever changed, in the order of their versions.
	alerts  int
	pending map[string]bool // The users who wait to be reconciled.

	adHoc     *adHoc // Nil for any other group.
	retiresAt int64
	handover  handoverState
}

func (c *Calls) group(id string) *group {
	g := c.groups[id]
	if g == nil {
		g = &group{
			GroupState: &model.GroupState{Id: id, Condition: &model.Condition{}},
			calls:      c,
			members:    map[string]*member{}, pending: map[string]bool{},
		}
		c.groups[id] = g
	}
	return g
}

// refuseGroup holds the checks that every request to a group starts with (TS 24.379 6.3.5.2).
func refuseGroup(config *model.Group, user string) (refusal, bool) {
	switch {
	case config == nil:
		return noSuchGroup, true
	case config.Disabled:
		return groupDisabled, true
	case !config.HasMember(user) && model.IsAdHocGroup(config.Id):
		return notInAdHocCall, true
	case !config.HasMember(user):
		return notAMember, true
	}
	return refusal{}, false
}

// groupMessage handles a MESSAGE that raises or cancels an alert, or cancels an emergency (TS 24.379 12.1.3).
func (c *Calls) groupMessage(leg uint64, req *model.Message) {
	if contradicts(req.Body.Info) {
		c.refuseButRaise(leg, invalidCombination, req.User, req.Group, req)
		return
	}
	if r, refused := refuseGroup(c.configFor(req.User, req.Group), req.User); refused {
		c.refuse(leg, r)
		return
	}
	c.group(req.Group).takeMessage(leg, req)
}

func (g *group) takeMessage(leg uint64, req *model.Message) {
	c, info := g.calls, req.Body.Info
	decided := g.decide(c.priorityRequestOf(req, req.User, byMessage))
	if decided.refusal == onlyCallsRaise {
		c.refuseButRaise(leg, onlyCallsRaise, req.User, g.Id, req)
		return
	}
	if decided.status != 0 {
		c.refuse(leg, decided.refusal)
		return
	}
	if g.adHoc != nil {
		g.acceptAdHocMessage(leg)
	} else {
		c.emit(call.Accept{Leg: leg})
	}
	if info.Alert != model.Absent || cancelledEmergency(info, decided) {
		g.queueReceipt(req.User, info, decided)
	}
	if info.Alert == model.True && !g.affiliated(req.User) {
		g.affiliate(req.User) // TS 24.379 12.1.2.1
	}
}

// conditionSender returns the member whose latest update came with the group's condition, or nil.
func (g *group) conditionSender() *member {
	if m := g.members[g.Condition.By]; m != nil && m.Version == g.Condition.Version {
		return m
	}
	return nil
}

// describeCondition adds the alert that was raised or cancelled together with the condition, if that is new to the receiver.
func (g *group) describeCondition(receiver progress.Progress) (info *model.Info, location []*model.Part) {
	info = describeCondition(g.Condition, receiver)
	sender := g.conditionSender()
	switch {
	case sender == nil || !receiver.Lacks(g.Condition.Version):
	case sender.alerting():
		info.Alert, location = model.True, sender.locations()
		info.Organization = sender.organization()
	case g.Condition.Level == model.Normal:
		info.Alert = sender.Alert
	}
	return info, location
}
