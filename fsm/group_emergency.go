package fsm

import (
	"cmp"

	"holdfast/fsm/internal/collections"
	"holdfast/internal/call"
	"holdfast/internal/codec/body"
	"holdfast/internal/model"
)

// A group's emergency, imminent peril and alerts (TS 24.379 10.1.2.4.1.2, 12.1.3).
//
// One machine serves chat and prearranged calls, and INVITE, re-INVITE and MESSAGE.
// It only changes the state: group_members.go and participant_reconcile.go then tell everyone.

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
	joins    bool        // The user has asked for a prearranged call, and is let into one that was running.
	// offerless says that the request has no SDP, so that ours in the 200 is an offer.
	offerless bool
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
func (g *group) decide(p priorityRequest) decision {
	current, asked, inMessage := g.Condition.Level, levelOf(p.Info), p.kind == byMessage
	switch {
	case asked != model.Normal && !inMessage:
		return g.raise(p, asked)
	case current != model.Normal && indication(p.Info, current) == model.False && p.kind != firstInvite:
		return g.cancel(p)
	case p.Alert == model.True:
		return g.alertAlone(p)
	case p.Alert == model.False && inMessage:
		return g.cancelAlertAlone(p)
	case asked != model.Normal:
		return decision{refusal: onlyCallsRaise}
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
func (g *group) raise(p priorityRequest, level model.Level) decision {
	c := g.calls
	config := g.config()
	asksAlert := p.Alert == model.True
	alerts := asksAlert && g.mayAlert(p)
	forbid := func(warning string) decision {
		info := indicate(&model.Info{Alert: model.Indicate(g.members[p.user].alerting())}, level, model.False)
		return decision{refusal: refusal{status: 403, warning: c.draftWarning(warning), info: info}}
	}
	switch allowed := groupAllows(config, level); {
	case !allowed && alerts:
		if !c.env.System().PublishedEmergency {
			g.recordMemberState(p, model.Normal, true)
		}
		return forbid(onlyAlertAuthorised)
	case !allowed && asksAlert:
		return forbid(neitherAuthorised)
	case !allowed:
		return forbid(groupNotAuthorised)
	case !p.role.Allows(rights[level].raise):
		d := forbid("")
		d.cause = "the user's role lacks the right"
		return d
	case level < g.Condition.Level: // An emergency overrides imminent peril.
		g.recordMemberState(p, model.Normal, alerts)
		return decision{followUp: &model.Info{Emergency: model.True, ImminentPeril: model.False}}
	}

	r := decision{raised: true, changed: level > g.Condition.Level}
	if r.changed {
		g.raiseCondition(p, level, alerts)
	} else {
		g.recordMemberState(p, level, alerts) // The others get a MESSAGE, and TNG2 runs on.
	}
	if asksAlert && !alerts {
		r.warning, r.followUp = c.draftWarning(alertNotAuthorised), indicate(&model.Info{Alert: model.False}, level, model.True)
	}
	return r
}

// cancel handles a false indication for the condition that stands.
func (g *group) cancel(p priorityRequest) decision {
	level := g.Condition.Level
	endsOwn := p.Alert == model.False && p.alerter() == p.user && g.members[p.user].alerting()
	if !p.role.Allows(rights[level].cancel) {
		r := refusal{status: 403, warning: g.calls.draftWarning(notCancelled), info: indicate(&model.Info{}, level, model.True)}
		if endsOwn && !g.calls.env.System().PublishedEmergency { // Refused, yet users may always end their own alert.
			g.endAlert(p.user, p.user)
			r.warning, r.info.Alert = onlyAlertCancelled, model.False
		}
		return decision{refusal: r}
	}

	g.cancelCondition(p.user, endsOwn)
	r := decision{changed: true}
	if p.Alert == model.False && g.members[p.alerter()].alerting() { // Another's.
		if p.role.Allows(model.CancelAnyAlert) {
			g.endAlert(p.alerter(), p.user)
		} else {
			r.followUp = &model.Info{Alert: model.True}
		}
	}
	return r
}

// expire is TNG2's expiry (TS 24.379 6.3.3.1.16), which also ends an ad hoc call (6.3.8.1).
func (g *group) expire() {
	if g.adHoc != nil && g.session != nil {
		g.session.end(nil)
	}
	g.cancelCondition("", false)
}

// alertAlone handles alert-ind true with no emergency beside it. It never costs the user a call.
func (g *group) alertAlone(p priorityRequest) decision {
	switch denied := (&model.Info{Alert: model.False}); {
	case g.mayAlert(p):
		g.recordMemberState(p, model.Normal, true)
		return decision{}
	case p.kind == byMessage:
		return decision{refusal: lacksRight(denied)}
	default:
		return decision{followUp: denied}
	}
}

func (g *group) cancelAlertAlone(p priorityRequest) decision {
	own := p.alerter() == p.user && p.role.Allows(model.CancelEmergencyAlert)
	if !own && !p.role.Allows(model.CancelAnyAlert) {
		return decision{refusal: lacksRight(&model.Info{Alert: model.Indicate(g.members[p.alerter()].alerting())})}
	}
	g.endAlert(p.alerter(), p.user)
	return decision{}
}

// alerter returns whose alert a cancellation is about.
func (p priorityRequest) alerter() string { return cmp.Or(p.OriginatedBy, p.user) }

func (g *group) mayAlert(p priorityRequest) bool {
	if g.adHoc != nil {
		return p.role.Allows(model.AdhocAlert)
	}
	return g.config().GetAllowsAlert() && p.role.Allows(model.EmergencyAlert)
}

func (c *Calls) draftWarning(warning string) string {
	if c.env.System().PublishedEmergency {
		return ""
	}
	return warning
}

// raiseCondition puts the group in emergency or imminent peril.
func (g *group) raiseCondition(p priorityRequest, level model.Level, alerts bool) {
	g.setCondition(level, p.user)
	m := g.ensureMember(p.user)
	m.Level, m.AckedCondition, m.Position = level, g.Version, g.calls.placeOfDistress(p.user)
	m.press(level, alerts)
	if alerts {
		m.setAlert(model.True, "", p.location)
	}
	if alerts || m.Alert == model.Absent { // An older alert, or its end, keeps its own place among the updates.
		g.recordChange(m)
	}
	m.store()
	g.updateFloorRank(p.user)
}

// cancelCondition ends the condition. The alerts stand, except perhaps that of the user who cancels.
func (g *group) cancelCondition(by string, endsOwnAlert bool) {
	g.setCondition(model.Normal, by)
	if m := g.members[by]; m != nil {
		m.AckedCondition = g.Version
		if endsOwnAlert {
			m.setAlert(model.False, by, nil)
			g.recordChange(m)
		}
		m.store()
	}
}

// setCondition starts or stops TNG2, and ends the users' own emergencies or perils, which belonged to the old one.
func (g *group) setCondition(level model.Level, by string) {
	if level == model.Normal {
		g.audit(conditionEvents[g.Condition.Level].cancelled, by, g.Condition.By)
	} else {
		g.audit(conditionEvents[level].raised, by)
	}
	g.replaceCondition(level, by)
	for _, m := range g.updates {
		if m.Level != model.Normal {
			m.endPresses(m.Level)
			m.Level = model.Normal
			m.store()
			g.updateFloorRank(m.User)
		}
	}
	g.reconcileCall()
}

func (g *group) replaceCondition(level model.Level, by string) {
	c := g.calls
	g.nextVersion()
	g.Condition = c.nextCondition(g.Condition, level, by, g.Version)
	if timeout := g.config().GetEmergencyTimeout(); timeout != 0 && level != model.Normal {
		g.Condition.Deadline = c.now + timeout
	}
	c.deadlines.Set(g, g.Condition.Deadline)
}

// reconcileCall gives the floor and the participants a new condition.
func (g *group) reconcileCall() {
	if s := g.session; s != nil {
		g.calls.emit(call.SetFloorRules{Session: s.Id, Rules: s.rules()})
		for _, p := range collections.Sorted(s.participants) {
			p.requestReconcile()
		}
	}
}

// nextCondition returns the condition that replaces old.
func (c *Calls) nextCondition(old *model.Condition, level model.Level, by string, version uint64) *model.Condition {
	next := &model.Condition{Level: level, By: by, Version: version, Since: c.now}
	next.EmergencyEnded, next.ImminentPerilEnded = old.EmergencyEnded, old.ImminentPerilEnded
	switch old.Level {
	case model.Emergency:
		next.EmergencyEnded = version
	case model.ImminentPeril:
		next.ImminentPerilEnded = version
	}
	return next
}

// recordMemberState adds a user's own emergency state or alert to what stands. A call that repeats what is
// known is no update, but a new MESSAGE is, because the user may have moved.
func (g *group) recordMemberState(p priorityRequest, level model.Level, alerts bool) {
	known := g.members[p.user]
	if level == model.Normal && !alerts {
		return
	}
	isUpdate := level > known.level() || alerts && (!known.alerting() || p.kind == byMessage)
	m := g.ensureMember(p.user)
	m.press(level, alerts)
	if !isUpdate {
		return
	}
	g.nextVersion()
	if level > m.Level || m.Level == model.Normal { // An alert leaves the place of an emergency as it is.
		m.Position = g.calls.placeOfDistress(p.user)
	}
	if level > m.Level {
		m.Level = level
		g.audit(conditionEvents[level].raised, p.user)
	}
	if alerts {
		m.setAlert(model.True, "", p.location)
	} else {
		m.AlertCancelledBy = m.User // This update is the user's own, whoever ended its last alert.
	}
	g.recordChange(m)
	g.updateFloorRank(p.user)
}

func (g *group) endAlert(user, by string) {
	if m := g.members[user]; m.alerting() {
		g.nextVersion()
		m.setAlert(model.False, by, nil)
		g.recordChange(m)
	}
}

func (m *member) setAlert(alert model.Indication, by string, location *model.Part) {
	g := m.group
	if alert == model.True {
		g.audit(model.AuditEvent_ALERT_RAISED, m.User)
		m.markAudited(alertLevel)
	} else {
		g.audit(model.AuditEvent_ALERT_CANCELLED, by, m.User)
		m.endPresses(alertLevel)
	}
	if m.alerting() {
		g.alerts--
	}
	m.Alert, m.AlertCancelledBy, m.Location = alert, by, location
	if m.alerting() {
		g.alerts++
	}
	if s := g.session; s != nil && g.adHoc != nil { // Its hang time depends on its alerts.
		g.calls.emit(call.SetFloorRules{Session: s.Id, Rules: s.rules()})
	}
}

// nextVersion opens a new version of the group's state, which every member must then hear of.
func (g *group) nextVersion() {
	g.Version++
	g.Evacuated = false
	g.calls.journal.Put(g.GroupState)
	g.reconcileMembersLater()
}

// recordChange makes a member's emergency state and alert the group's latest update.
func (g *group) recordChange(m *member) {
	m.Version = g.Version
	g.updates = append(collections.Without(g.updates, m), m)
	m.store()
}

// updateFloorRank gives the floor a user's new rank.
func (g *group) updateFloorRank(user string) {
	for _, p := range g.calls.legsIn(g.session, user) {
		if p.joined() {
			p.addMediaLeg(false)
		}
	}
}

func (g *group) endAlerts() {
	for _, m := range collections.Sorted(g.members) {
		g.endAlert(m.User, "")
	}
}

// cancelByOperator ends the condition, and reports whether there was one.
func (g *group) cancelByOperator() bool {
	if g.Condition.Level == model.Normal {
		return false
	}
	g.cancelCondition("", false)
	return true
}
