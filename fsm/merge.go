package fsm

import (
	"cmp"
	"slices"

	"holdfast/fsm/internal/collections"
	"holdfast/internal/call"
	"holdfast/internal/model"
)

// Taking in what an isolated shard has done. A merge only changes the state, as a request does, and reconciling then tells everyone.

// Merge takes in another shard's emergencies, alerts and calls. It returns who is in the calls of the groups that it names.
func (c *Calls) Merge(from *model.Merge, now int64) ([]call.Effect, *model.Merged) {
	c.now = now
	merged := &model.Merged{}
	if from.FromGroup != "" {
		if c.takeOver(from) {
			merged.Calls = []*model.GroupCallers{{Group: from.Groups[0].Id}}
		}
		return c.drain(), merged
	}
	for _, theirs := range from.Groups {
		if theirs.AdHoc != nil {
			c.mergeAdHoc(theirs)
		}
		if c.config(theirs.Id) == nil {
			continue
		}
		g := c.group(theirs.Id)
		raised := g.mergeDistress(theirs)
		if theirs.Call != nil && (theirs.Evacuated || raised) {
			g.continueCall(theirs.Call, movingUsers(theirs.Members))
		}
		if g.adHoc != nil && g.isJudged() {
			g.judgeAll()
		}
		g.handOverLater()
		merged.Calls = append(merged.Calls, &model.GroupCallers{Group: g.Id, Users: g.session.users()})
	}
	for _, e := range from.FormerCalls {
		c.mergeFormerCall(e)
	}
	for _, e := range from.PrivateEmergencies {
		for _, with := range e.With {
			c.enterPrivateEmergency(e.User, with)
		}
	}
	c.mergeMessages(from.Messages)
	return c.drain(), merged
}

func movingUsers(members []*model.Member) (users []string) {
	for _, m := range members {
		if m.Moving {
			users = append(users, m.User)
		}
	}
	return users
}

// pressedMember is a member whose presses have just been merged.
type pressedMember struct {
	*member
	theirs *model.Member
	raised []model.Level
}

// mergeDistress reports whether it has raised a condition that this shard had not heard of.
func (g *group) mergeDistress(from *model.GroupMerge) (raised bool) {
	g.calls.merging = true
	defer func() { g.calls.merging = false }()
	var members []pressedMember
	var stated []model.Level // The conditions that the other shard may have told its radios of, and will not correct.
	for _, theirs := range from.Members {
		m := g.ensureMember(theirs.User) // One without a record would count as knowing of every cancellation.
		if len(theirs.Presses) == 0 {
			continue
		}
		members = append(members, pressedMember{m, theirs, m.mergePresses(theirs.Presses)})
		for _, p := range theirs.Presses {
			if from.Evacuated && p.Level != alertLevel {
				stated = append(stated, p.Level)
			}
		}
	}
	conditionBefore, versionBefore := g.Condition.Version, g.Version
	replaced := g.deriveCondition(stated)
	// The condition's sender comes first, so that its update can share the condition's version.
	slices.SortStableFunc(members, func(a, b pressedMember) int {
		return cmp.Compare(oneIf(b.User == g.Condition.By), oneIf(a.User == g.Condition.By))
	})
	for i, m := range members {
		m.deriveState(from.Evacuated, i == 0 && replaced && m.User == g.Condition.By)
		if len(m.raised) > 0 && !g.affiliated(m.User) { // Distress affiliates its sender (TS 24.379 9.1, 12.1.2.1).
			g.affiliate(m.User)
		}
		raised = raised || g.Condition.Level != model.Normal && slices.Contains(m.raised, g.Condition.Level)
	}
	if replaced {
		g.reconcileCall()
	}
	for _, theirs := range from.Members {
		if theirs.MayHearLate && g.Version != versionBefore {
			g.members[theirs.User].expectLateRequest(networkTime, conditionBefore, max(versionBefore, 1))
		}
	}
	return raised
}

func oneIf(condition bool) int {
	if condition {
		return 1
	}
	return 0
}

// deriveCondition sets the condition that the presses now ask for, and reports whether it has a new version.
// If the other shard has stated any, it gets one even if it is the same, since radios there may believe otherwise.
func (g *group) deriveCondition(stated []model.Level) (replaced bool) {
	old := g.Condition
	level, by, since := g.pressedCondition()
	if level == old.Level && len(stated) == 0 && (level == model.Normal || by == old.By) {
		g.endLowerPresses()
		return false
	}
	g.replaceCondition(level, by)
	switch {
	case level == model.Normal:
	case level == old.Level:
		g.Condition.Since, g.Condition.Deadline = old.Since, old.Deadline
		g.calls.deadlines.Set(g, old.Deadline)
	case since != 0:
		g.Condition.Since = since
	}
	if slices.Contains(stated, model.Emergency) {
		g.Condition.EmergencyEnded = g.Version
	}
	if slices.Contains(stated, model.ImminentPeril) {
		g.Condition.ImminentPerilEnded = g.Version
	}
	g.endLowerPresses()
	return true
}

// pressedCondition returns the highest condition that is asked for, and who has asked, and when. It prefers the present sender.
func (g *group) pressedCondition() (level model.Level, by string, since int64) {
	for _, m := range collections.Sorted(g.members) {
		for _, p := range m.Presses {
			isHigher := p.Level > level
			isBetter := p.Level == level && by != g.Condition.By && (m.User == g.Condition.By || p.At < since)
			if !p.Ended && p.Level != alertLevel && (isHigher || isBetter) {
				level, by, since = p.Level, m.User, p.At
			}
		}
	}
	return level, by, since
}

// endLowerPresses is the rule that an emergency overrides imminent peril (TS 24.379 10.1.2.4.1.2).
func (g *group) endLowerPresses() {
	if g.Condition.Level != model.Emergency {
		return
	}
	for _, m := range collections.Sorted(g.members) {
		if !m.isPressed(model.ImminentPeril) {
			continue
		}
		m.endPresses(model.ImminentPeril)
		m.store()
		if m.Level == model.ImminentPeril {
			m.Level = model.Normal
			g.updateFloorRank(m.User)
		}
	}
}

// deriveState sets a member's own emergency state and alert by its presses. With restate, its alert is told again even if
// nothing has changed, since the other shard may have said otherwise.
// sendsCondition says that the group's version is that of a condition which it has raised.
func (m pressedMember) deriveState(restate, sendsCondition bool) {
	g := m.group
	level, alerts := m.pressedLevel(), m.isPressed(alertLevel)
	namesAlert := slices.ContainsFunc(m.theirs.Presses, func(p *model.Press) bool { return p.Level == alertLevel })
	isNewAlert := slices.Contains(m.raised, alertLevel)
	tellsAlert := isNewAlert || alerts != m.alerting() || restate && (namesAlert || alerts)
	isUpdate := tellsAlert || level > m.Level
	switch {
	case isNewAlert:
		m.setAlert(model.True, "", m.theirs.Location)
	case tellsAlert && !alerts:
		m.setAlert(model.False, m.theirs.AlertCancelledBy, nil)
	case isUpdate && !alerts:
		m.AlertCancelledBy = m.User // This update is the user's own, whoever ended its last alert.
	}
	if len(m.raised) > 0 {
		m.Position = m.theirs.Position
	}
	m.Level = level
	m.store()
	g.updateFloorRank(m.User)
	if !isUpdate {
		return
	}
	if !sendsCondition || m.Alert == model.False {
		g.nextVersion()
	}
	g.recordChange(m.member)
}

// mergeFormerCall raises an emergency in a private call, unless that call's condition has changed since the other shard knew it.
func (c *Calls) mergeFormerCall(e *model.FormerCallEmergency) {
	s := c.sessions[e.Session]
	if s == nil || s.Group != "" || s.Condition.Level == model.Emergency || s.Condition.Version != e.Version {
		return
	}
	c.merging = true
	s.beginPrivateEmergency(e.User, &model.Info{Alert: model.Indicate(e.Alert)})
	c.merging = false
	c.enterPrivateEmergency(e.User, e.With)
	for _, p := range collections.Sorted(s.participants) {
		if p.joined() {
			p.addMediaLeg(false)
			p.requestReconcile()
		}
	}
}
