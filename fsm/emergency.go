package fsm

import (
	"cmp"

	"holdfast/internal/call"
	"holdfast/internal/codec/body"
	"holdfast/internal/model"
)

// A group's emergency, imminent peril and alerts (TS 24.379 10.1.2.4.1.2, 12.1.3).
//
// One machine serves chat and prearranged calls, and INVITE, re-INVITE and MESSAGE.
// It only changes the state: members.go and reconcile.go then tell everyone.

// maxLocation is in bytes. An alert with a larger report goes on without it.
const maxLocation = 4096

type requestKind int

const (
	firstInvite requestKind = iota
	inCall
	byMessage
)

// priorityRequest is what a request asks of the group's emergency, imminent peril and alerts.
type priorityRequest struct {
	*model.Info
	kind     requestKind
	user     string
	role     *model.Role
	location *model.Part
}

// decision is the answer to a priorityRequest.
type decision struct {
	refusal              // With no status the request is accepted, and the warning goes into the 200.
	followUp *model.Info // What an INFO must say after the 200 (TS 24.379 6.3.3.1.18).
	raised   bool        // The user is in emergency or imminent peril by this request.
	changed  bool        // The call's condition changed.
}

// preempts reports whether the user is now the only one in emergency, whom nobody outranks.
func (r decision) preempts(s *session) bool {
	return r.changed && s.condition().Level == model.Emergency
}

func (c *Calls) priorityRequestOf(req *model.Message, user string, kind requestKind) priorityRequest {
	p := priorityRequest{Info: cmp.Or(req.Body.GetInfo(), &model.Info{}), kind: kind, user: user, role: c.env.Role(user)}
	if parts := locationIn(req); parts != nil {
		p.location = parts[0]
	}
	return p
}

// locationIn returns a request's location report, if it has one that can be passed on.
func locationIn(req *model.Message) []*model.Part {
	if part := body.Location(req.Body); part != nil && len(part.Content) <= maxLocation {
		return []*model.Part{part}
	}
	return nil
}

// decide decides a request. A call raises, but only a re-INVITE or MESSAGE cancels, and
// only what stands: clients send false indications in ordinary requests too.
func (c *Calls) decide(g *group, p priorityRequest) decision {
	current, asked, inMessage := g.Condition.Level, levelOf(p.Info), p.kind == byMessage
	switch {
	case asked != model.Normal && !inMessage:
		return c.raise(g, p, asked)
	case current != model.Normal && indication(p.Info, current) == model.False && p.kind != firstInvite:
		return c.cancel(g, p)
	case p.Alert == model.True:
		return c.alertAlone(g, p)
	case p.Alert == model.False && inMessage:
		return c.cancelAlertAlone(g, p)
	case asked != model.Normal:
		return decision{refusal: refusal{status: 403, warning: "only a call raises an emergency or imminent peril"}}
	}
	return decision{}
}

func (c *Calls) mayRaise(config *model.Group, user string, level model.Level) bool {
	return groupAllows(config, level) && c.env.Role(user).Allows(rights[level].raise)
}

func groupAllows(config *model.Group, level model.Level) bool {
	if level == model.Emergency {
		return config.GetAllowsEmergency()
	}
	return config.GetAllowsImminentPeril()
}

var rights = map[model.Level]struct{ raise, cancel model.Right }{
	model.Emergency:     {model.EmergencyGroupCall, model.CancelGroupEmergency},
	model.ImminentPeril: {model.ImminentPerilCall, model.CancelImminentPeril},
}

// raise handles emergency-ind or imminentperil-ind true.
func (c *Calls) raise(g *group, p priorityRequest, level model.Level) decision {
	config := c.env.Group(g.Id)
	asksAlert := p.Alert == model.True
	alerts := asksAlert && c.mayAlert(g, p)
	forbid := func(warning string) decision {
		info := indicate(&model.Info{Alert: model.Indicate(g.members[p.user].alerting())}, level, model.False)
		return decision{refusal: refusal{status: 403, warning: c.draftWarning(warning), info: info}}
	}
	switch allowed := groupAllows(config, level); {
	case !allowed && alerts:
		if !c.env.System().PublishedEmergency {
			c.recordMemberState(g, p, model.Normal, true)
		}
		return forbid(onlyAlertAuthorised)
	case !allowed && asksAlert:
		return forbid(neitherAuthorised)
	case !allowed:
		return forbid(groupNotAuthorised)
	case !p.role.Allows(rights[level].raise):
		return forbid("")
	case level < g.Condition.Level: // An emergency overrides imminent peril.
		c.recordMemberState(g, p, model.Normal, alerts)
		return decision{followUp: &model.Info{Emergency: model.True, ImminentPeril: model.False}}
	}

	r := decision{raised: true, changed: level > g.Condition.Level}
	if r.changed {
		c.raiseCondition(g, p, level, alerts)
	} else {
		c.recordMemberState(g, p, level, alerts) // The others get a MESSAGE, and TNG2 runs on.
	}
	if asksAlert && !alerts {
		r.warning, r.followUp = c.draftWarning(alertNotAuthorised), indicate(&model.Info{Alert: model.False}, level, model.True)
	}
	return r
}

// cancel handles a false indication for the condition that stands.
func (c *Calls) cancel(g *group, p priorityRequest) decision {
	level := g.Condition.Level
	endsOwn := p.Alert == model.False && p.alerter() == p.user && g.members[p.user].alerting()
	if !p.role.Allows(rights[level].cancel) {
		r := refusal{status: 403, warning: c.draftWarning(notCancelled), info: indicate(&model.Info{}, level, model.True)}
		if endsOwn && !c.env.System().PublishedEmergency { // Refused, yet users may always end their own alert.
			c.endAlert(g, p.user, p.user)
			r.warning, r.info.Alert = onlyAlertCancelled, model.False
		}
		return decision{refusal: r}
	}

	c.cancelCondition(g, p.user, endsOwn)
	r := decision{changed: true}
	if p.Alert == model.False && g.members[p.alerter()].alerting() { // Another's.
		if p.role.Allows(model.CancelAnyAlert) {
			c.endAlert(g, p.alerter(), p.user)
		} else {
			r.followUp = &model.Info{Alert: model.True}
		}
	}
	return r
}

// expire is TNG2's expiry (TS 24.379 6.3.3.1.16).
func (g *group) expire(c *Calls) { c.cancelCondition(g, "", false) }

// alertAlone handles alert-ind true with no emergency beside it. It never costs the user a call.
func (c *Calls) alertAlone(g *group, p priorityRequest) decision {
	switch denied := (&model.Info{Alert: model.False}); {
	case c.mayAlert(g, p):
		c.recordMemberState(g, p, model.Normal, true)
		return decision{}
	case p.kind == byMessage:
		return decision{refusal: refusal{status: 403, info: denied}}
	default:
		return decision{followUp: denied}
	}
}

func (c *Calls) cancelAlertAlone(g *group, p priorityRequest) decision {
	own := p.alerter() == p.user && p.role.Allows(model.CancelEmergencyAlert)
	if !own && !p.role.Allows(model.CancelAnyAlert) {
		return decision{refusal: refusal{status: 403, info: &model.Info{Alert: model.Indicate(g.members[p.alerter()].alerting())}}}
	}
	c.endAlert(g, p.alerter(), p.user)
	return decision{}
}

// alerter returns whose alert a cancellation is about.
func (p priorityRequest) alerter() string { return cmp.Or(p.OriginatedBy, p.user) }

func (c *Calls) mayAlert(g *group, p priorityRequest) bool {
	return c.env.Group(g.Id).GetAllowsAlert() && p.role.Allows(model.EmergencyAlert)
}

func (c *Calls) draftWarning(warning string) string {
	if c.env.System().PublishedEmergency {
		return ""
	}
	return warning
}

// raiseCondition puts the group in emergency or imminent peril.
func (c *Calls) raiseCondition(g *group, p priorityRequest, level model.Level, alerts bool) {
	c.setCondition(g, level, p.user)
	m := c.ensureMember(g, p.user)
	m.Level, m.AckedCondition = level, g.Version
	if alerts {
		c.setAlert(m, model.True, "", p.location)
	}
	if alerts || m.Alert == model.Absent { // An older alert, or its end, keeps its own place in the news.
		c.recordChange(g, m)
	}
	c.journal.Put(m.Member)
	c.updateFloorRank(g, p.user)
}

// cancelCondition ends the condition. The alerts stand, except perhaps that of the user who cancels.
func (c *Calls) cancelCondition(g *group, by string, endsOwnAlert bool) {
	c.setCondition(g, model.Normal, by)
	if m := g.members[by]; m != nil {
		m.AckedCondition = g.Version
		if endsOwnAlert {
			c.setAlert(m, model.False, by, nil)
			c.recordChange(g, m)
		}
		c.journal.Put(m.Member)
	}
}

// setCondition starts or stops TNG2, and ends the users' own emergencies or perils, which belonged to the old one.
func (c *Calls) setCondition(g *group, level model.Level, by string) {
	c.nextVersion(g)
	if level == model.Normal {
		c.auditGroup(conditionEvents[g.Condition.Level].cancelled, g, by, g.Condition.By)
	} else {
		c.auditGroup(conditionEvents[level].raised, g, by)
	}
	g.Condition = c.nextCondition(g.Condition, level, by, g.Version)
	if timeout := c.env.Group(g.Id).GetEmergencyTimeout(); timeout != 0 && level != model.Normal {
		g.Condition.Deadline = c.now + timeout
	}
	c.deadlines.Set(g, g.Condition.Deadline)
	for _, m := range g.updates {
		if m.Level != model.Normal {
			m.Level = model.Normal
			c.journal.Put(m.Member)
			c.updateFloorRank(g, m.User)
		}
	}
	if s := g.session; s != nil {
		c.emit(call.SetFloorRules{Session: s.Id, Rules: s.rules()})
		for _, p := range sorted(s.participants) {
			c.requestReconcile(p)
		}
	}
}

// nextCondition returns the condition that replaces old.
func (c *Calls) nextCondition(old *model.Condition, level model.Level, by string, version uint64) *model.Condition {
	next := &model.Condition{Level: level, By: by, Version: version, Since: c.now, EmergencyEnded: old.EmergencyEnded, ImminentPerilEnded: old.ImminentPerilEnded}
	switch old.Level {
	case model.Emergency:
		next.EmergencyEnded = version
	case model.ImminentPeril:
		next.ImminentPerilEnded = version
	}
	return next
}

// recordMemberState adds a user's own distress or alert to what stands. A call that repeats
// what is known is no news, but a new MESSAGE is: the user may have moved.
func (c *Calls) recordMemberState(g *group, p priorityRequest, level model.Level, alerts bool) {
	known := g.members[p.user]
	if level <= known.level() && (!alerts || known.alerting() && p.kind != byMessage) {
		return
	}
	m := c.ensureMember(g, p.user)
	c.nextVersion(g)
	if level > m.Level {
		m.Level = level
		c.auditGroup(conditionEvents[level].raised, g, p.user)
	}
	if alerts {
		c.setAlert(m, model.True, "", p.location)
	} else {
		m.AlertCancelledBy = m.User // This news is the user's own, whoever ended its last alert.
	}
	c.recordChange(g, m)
	c.updateFloorRank(g, p.user)
}

func (c *Calls) endAlert(g *group, user, by string) {
	if m := g.members[user]; m.alerting() {
		c.nextVersion(g)
		c.setAlert(m, model.False, by, nil)
		c.recordChange(g, m)
	}
}

func (c *Calls) setAlert(m *member, alert model.Indication, by string, location *model.Part) {
	g := m.group
	if alert == model.True {
		c.auditGroup(model.AuditEvent_ALERT_RAISED, g, m.User)
	} else {
		c.auditGroup(model.AuditEvent_ALERT_CANCELLED, g, by, m.User)
	}
	if m.alerting() {
		g.alerts--
	}
	m.Alert, m.AlertCancelledBy, m.Location = alert, by, location
	if m.alerting() {
		g.alerts++
	}
}

// nextVersion opens a new version of the group's state, which every member must then hear of.
func (c *Calls) nextVersion(g *group) {
	g.Version++
	c.journal.Put(g.GroupState)
	c.reconcileMembersLater(g)
}

// recordChange makes a member's distress the group's latest news.
func (c *Calls) recordChange(g *group, m *member) {
	m.Version = g.Version
	g.updates = append(without(g.updates, m), m)
	c.journal.Put(m.Member)
}

// updateFloorRank gives the floor a user's new rank.
func (c *Calls) updateFloorRank(g *group, user string) {
	for _, p := range c.legsIn(g.session, user) {
		if p.joined() {
			c.addMediaLeg(p, false)
		}
	}
}

func (c *Calls) endAlerts(g *group) {
	for _, m := range sorted(g.members) {
		c.endAlert(g, m.User, "")
	}
}
