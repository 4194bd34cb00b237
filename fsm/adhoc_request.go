package fsm

import (
	"cmp"
	"errors"
	"fmt"
	"slices"

	"holdfast/fsm/internal/collections"
	"holdfast/internal/call"
	"holdfast/internal/codec/body"
	"holdfast/internal/directory/agency"
	"holdfast/internal/directory/criteria"
	"holdfast/internal/model"
)

// The requests that start an ad hoc call or alert (TS 24.379 17.4.2, 12.1A.3), and those that name one which exists.

const (
	maxAdHocGroupsOfUser  = 8
	maxAdHocGroupsInShard = 1000
)

var (
	noAdHocCalls     = refusal{status: 403, warning: "185 user is not authorised to initiate the adhoc group call"}
	adHocIsOff       = refusal{status: 403, warning: "186 the MCPTT system do not support adhoc group call"}
	undeterminedOnes = refusal{status: 403, warning: "187 can't determine the adhoc group participants"}
	notInAdHocCall   = refusal{status: 403, warning: "188 user is not allowed to participate in adhoc group call"}
	tooManyForAdHoc  = refusal{status: 403, warning: "189 maximum number of allowed adhoc group participants exceeded"}
	mayNotModify     = refusal{status: 403, warning: "190 user is not authorised to initiate modify adhoc group call participants"}

	adHocIsOver        = refusal{status: 404, warning: "there is no such ad hoc call or alert, or it is over"}
	tooManyAdHocGroups = refusal{status: 486, warning: fmt.Sprintf(
		"a user may have %d ad hoc calls at once, and a shard %d", maxAdHocGroupsOfUser, maxAdHocGroupsInShard)}
	adHocByReferral = refusal{status: 403, warning: "an ad hoc call is made by INVITE, and not on a pre-established session"}
)

// adHocPlan is whom a request chooses. Even a faulty request has one, with whatever could be made of it.
type adHocPlan struct {
	record   *model.AdHocGroup
	criteria *criteria.Criteria
	// members leaves out the creator. Each has only its user, its standing and any alias.
	members []*model.Member
	fault   refusal
}

// isAdHocRequest reports whether a first request starts an ad hoc group or names one.
func isAdHocRequest(req *model.Message) bool {
	isOurs := !req.Terminating && !req.Preestablishes && req.Session == 0 && (req.Method == "INVITE" || req.Method == "MESSAGE")
	return isOurs && (model.IsAdHocGroup(req.Group) || req.Group == "" && req.Body.GetInfo().IsAdHoc())
}

func (c *Calls) adHocRequested(leg uint64, req *model.Message) {
	if req.Method == "INVITE" {
		req = c.withOffer(req)
	}
	info := req.Body.Info
	g := c.activeAdHoc(req.Group)
	if c.configFor(req.User, req.Group) == nil {
		g = nil
	}
	switch {
	case contradicts(info):
		c.refuseButRaise(leg, invalidCombination, req.User, req.Group, req)
	case g != nil && req.Method == "MESSAGE":
		g.adHocMessage(leg, req)
	case g != nil:
		g.joinAdHoc(leg, req)
	case info.GetCallsAlerted() == model.True:
		c.refuseButRaise(leg, undeterminedOnes.explained("there is no such ad hoc alert"), req.User, req.Group, req)
	case req.Group != "", req.Method == "MESSAGE" && !req.RaisesDistress():
		c.refuseButRaise(leg, adHocIsOver, req.User, req.Group, req)
	default:
		c.startAdHoc(leg, req)
	}
}

// joinAdHoc also starts the call of an alert (TS 24.379 17.4.3), or a new one for an emergency that has outlived its call.
func (g *group) joinAdHoc(leg uint64, req *model.Message) {
	c := g.calls
	if g.session == nil && !c.env.Role(req.User).Allows(model.AdhocCall) {
		c.refuseButRaise(leg, noAdHocCalls, req.User, g.Id, req)
		return
	}
	c.callGroup(leg, req, g.Id)
}

// adHocMessage takes a cancellation that names nobody to be about the creator's alert, unless its sender has one of its own.
// A controller may cancel it from outside the group, since it may be far from the place.
func (g *group) adHocMessage(leg uint64, req *model.Message) {
	req = req.CloneVT()
	info := req.Body.Info
	if info.Alert == model.False && info.OriginatedBy == "" && !g.members[req.User].alerting() {
		info.OriginatedBy = g.AdHoc.Creator
	}
	if g.config().HasMember(req.User) || !req.RaisesDistress() {
		g.takeMessage(leg, req)
	} else {
		g.calls.refuseButRaise(leg, notInAdHocCall, req.User, g.Id, req)
	}
}

func (c *Calls) startAdHoc(leg uint64, req *model.Message) {
	if r, refused := c.refuseAdHocSender(req); refused {
		c.refuse(leg, r)
		return
	}
	plan := c.planAdHoc(req)
	if err := c.mediaRules("").Screen(req.Body.Media); req.Method == "INVITE" && err != nil && plan.fault.status == 0 {
		plan.fault = notAcceptable(err)
	}
	if plan.fault.status != 0 {
		c.refuseButRaise(leg, plan.fault, req.User, "", req)
		return
	}
	c.withAdHocGroup(plan, req, func(g *group) {
		if req.Method == "INVITE" {
			c.callGroup(leg, req, g.Id)
		} else {
			g.takeMessage(leg, c.withLocation(req))
		}
	})
}

// withLocation gives an alert the sender's last report, if it has none of its own.
func (c *Calls) withLocation(req *model.Message) *model.Message {
	at := c.placeOfDistress(req.User)
	if at == nil || locationIn(req) != nil {
		return req
	}
	req = req.CloneVT()
	req.Body.Others = []*model.Part{body.LocationReport(at, true)}
	return req
}

// refuseAdHocSender holds the refusals for lack of a right, which raise nothing.
func (c *Calls) refuseAdHocSender(req *model.Message) (refusal, bool) {
	info, role := req.Body.Info, c.env.Role(req.User)
	switch level := levelOf(info); {
	case c.places == nil || c.env.System().AdHocSettings().Disabled:
		return adHocIsOff, true
	case c.isPartner(req.User):
		return noAdHocCalls, true
	case req.Method == "MESSAGE" && level == model.Normal:
		return lacksRight(&model.Info{Alert: model.False}), !role.Allows(model.AdhocAlert)
	case !role.Allows(model.AdhocCall):
		return noAdHocCalls, true
	case level != model.Normal:
		return lacksRight(indicate(&model.Info{}, level, model.False)), !role.Allows(rights[level].raise)
	}
	return refusal{}, false
}

// planAdHoc finds the members. Distress goes ahead with none, since somebody may yet come, and with the nearest of too many.
func (c *Calls) planAdHoc(req *model.Message) *adHocPlan {
	info, listed := req.Body.Info, req.Body.Recipients.GetUris()
	record := &model.AdHocGroup{
		Creator: req.User, Agency: c.env.User(req.User).GetAgency(), CreatedAt: c.now, Origin: req.Position,
		AdditionalInformation: info.AdditionalInformation,
	}
	if last, fresh := c.env.Whereabouts(req.User); record.Origin == nil && fresh {
		record.Origin = last
	}
	plan, inDistress := &adHocPlan{record: record}, c.mayRaiseInAdHoc(req)
	fail := func(r refusal) {
		if plan.fault.status == 0 {
			plan.fault = r
		}
	}
	if (info.Criteria == "") == (len(listed) == 0) {
		fail(undeterminedOnes.explained("the request needs either a list or criteria"))
	}
	var unheld string
	view := c.creatorsView(record, inDistress)
	if r, refused := c.refuseListedAliases(req.User, listed, view); refused && !inDistress {
		fail(r)
	}
	plan.members, unheld = c.listedMembers(listed, view)
	isWhole := true
	if info.Criteria != "" {
		var err error
		isWhole, err = plan.applyCriteria(c, info.Criteria, inDistress)
		// A radio's button may name an alias or area that has since been deleted, and its user cannot put that right. An operator can.
		goesAhead := inDistress && plan.record.Criteria != "" && c.operator == ""
		if err != nil && !goesAhead {
			fail(undeterminedOnes.explained(err.Error()))
		}
	}
	plan.members = slices.DeleteFunc(plan.members, func(m *model.Member) bool {
		return m.User == req.User || !mayTakePart(view, m.User, inDistress)
	})
	room := int(c.env.System().AdHocSettings().MaxParticipants) - 1
	switch {
	case inDistress:
	case unheld != "":
		fail(undeterminedCalledUser.explained("nobody holds the alias " + unheld))
	case len(plan.members) > room || !isWhole:
		fail(tooManyForAdHoc)
	case len(plan.members) == 0:
		fail(undeterminedOnes.explained("nobody matches"))
	case len(c.adHocGroupsOf(req.User)) >= maxAdHocGroupsOfUser || len(c.adHocGroups) >= maxAdHocGroupsInShard:
		fail(tooManyAdHocGroups)
	}
	plan.members = plan.members[:min(len(plan.members), room)]
	return plan
}

// mayRaiseInAdHoc reports whether a request asks for distress that its sender may raise in an ad hoc group.
func (c *Calls) mayRaiseInAdHoc(req *model.Message) bool {
	info, role := req.Body.Info, c.env.Role(req.User)
	level := levelOf(info)
	return level != model.Normal && role.Allows(model.AdhocCall) && role.Allows(rights[level].raise) ||
		info.Alert == model.True && role.Allows(model.AdhocAlert)
}

// applyCriteria adds those who match. One item that names nothing is a fault, but the others still count.
func (plan *adHocPlan) applyCriteria(c *Calls, text string, inDistress bool) (isWhole bool, err error) {
	plan.criteria, err = criteria.Parse(text, c.env.System().Domain)
	if err != nil {
		return true, err
	}
	plan.record.Criteria = text
	search := c.search(plan.criteria, plan.record, inDistress)
	users, isWhole := search.Find()
	for _, user := range users {
		plan.members = append(plan.members, &model.Member{User: user, Standing: model.Member_MATCHES})
	}
	if search.LacksOrigin() && len(users) == 0 && !inDistress {
		return isWhole, errors.New("the caller's position is not known")
	}
	return isWhole, search.Check()
}

// refuseListedAliases keeps an ad hoc call from being a way round an alias's callers.
func (c *Calls) refuseListedAliases(user string, ids []string, view agency.View) (refusal, bool) {
	for _, id := range ids {
		if a := c.env.Alias(id).In(view); a != nil && !a.MayBeCalledBy(c.env, user) {
			return notAuthorised.explained("the user is not among the callers of the alias " + id), true
		}
	}
	return refusal{}, false
}

// listedMembers puts all the holders of an alias in its place. It also returns one of the aliases that have none, or "".
func (c *Calls) listedMembers(ids []string, view agency.View) (members []*model.Member, unheld string) {
	isListed := map[string]bool{}
	add := func(user, alias string) {
		if !isListed[user] {
			members, isListed[user] = append(members, &model.Member{User: user, Standing: model.Member_LISTED, CalledAlias: alias}), true
		}
	}
	for _, id := range ids {
		a := c.env.Alias(id).In(view)
		if a == nil {
			add(id, "")
			continue
		}
		lacksAlias := func(user string) bool { return model.FindActiveAlias(c.env.Holdings(user), id) == nil }
		holders := slices.DeleteFunc(slices.Clone(a.Users), lacksAlias)
		for _, user := range holders {
			add(user, id)
		}
		if len(holders) == 0 {
			unheld = id
		}
	}
	return members, unheld
}

// mayTakePart keeps an ad hoc call from being a way round the list of whom its creator may call. Distress heeds no such list.
func mayTakePart(view agency.View, user string, inDistress bool) bool {
	u := view.User(user)
	return u != nil && !u.Disabled && (inDistress || view.MayCall(user))
}

// creatorsView takes the agency from the record, because that of a creator who has been deleted would read as the whole system.
func (c *Calls) creatorsView(record *model.AdHocGroup, inDistress bool) agency.View {
	return agency.NewView(c.env, record.Agency, record.Creator, agency.AidFor(inDistress))
}

func (c *Calls) adHocGroupsOf(creator string) []*group {
	return slices.DeleteFunc(slices.Clone(c.adHocGroups), func(g *group) bool { return g.AdHoc.Creator != creator || !g.isActive() })
}

// withAdHocGroup makes the group of a plan, and has it take the request. If that starts nothing, the group is gone again at once.
func (c *Calls) withAdHocGroup(plan *adHocPlan, req *model.Message, take func(*group)) {
	g, kind := c.groupToReuse(plan, req), model.AuditEvent_ADHOC_CHANGED
	if g == nil {
		g, kind = c.group(c.newAdHocID(req.User)), model.AuditEvent_ADHOC_CREATED
	} else {
		plan.record.CreatedAt, plan.record.Parties = g.AdHoc.CreatedAt, g.AdHoc.Parties
	}
	g.AdHoc = plan.record
	g.setState(g.GroupState)
	g.adHoc.criteria = plan.criteria
	c.journal.Put(g.GroupState)
	g.setStanding(req.User, model.Member_LISTED)
	room := int(c.env.System().AdHocSettings().MaxParticipants)
	for _, record := range plan.members {
		if g.members[record.User].standing() == model.Member_OUTSIDE && len(g.adHoc.members) < room {
			g.setStanding(record.User, record.Standing).CalledAlias = record.CalledAlias
		}
	}
	c.distress.group = g.Id
	take(g)
	if !g.isActive() {
		c.forgetGroup(g)
		return
	}
	g.auditAdHoc(kind, req.User, collections.Without(slices.Clone(g.adHoc.members), req.User)...)
}

// groupToReuse keeps a user who presses the button again in one emergency. Nor does distress fail at the limit of a user's groups.
func (c *Calls) groupToReuse(plan *adHocPlan, req *model.Message) *group {
	own := c.adHocGroupsOf(req.User)
	if !c.mayRaiseInAdHoc(req) || len(own) == 0 {
		return nil
	}
	isRepeat := func(g *group) bool { return g.inDistress() && g.AdHoc.Criteria == plan.record.Criteria }
	if i := slices.IndexFunc(own, isRepeat); i >= 0 {
		return own[i]
	}
	if len(own) >= maxAdHocGroupsOfUser {
		return slices.MaxFunc(own, func(a, b *group) int { return cmp.Compare(a.AdHoc.CreatedAt, b.AdHoc.CreatedAt) })
	}
	return nil
}

// newAdHocID draws until it has an ID whose slot is in this shard. Any node then routes by that ID, as by any group's.
func (c *Calls) newAdHocID(creator string) string {
	for {
		id := model.AdHocGroupID(c.env.NewID(c.env.Slot(creator)), c.env.System().Domain)
		if c.env.Holds(id) {
			return id
		}
	}
}

// raiseAdHoc is raiseWithoutCall for a request that has no ad hoc group yet, or none any more that its sender belongs to.
func (c *Calls) raiseAdHoc(user string, req *model.Message) (raised bool) {
	req = req.CloneVT()
	req.User = user
	if c.places == nil || c.isAtVersion1() || c.env.System().AdHocSettings().Disabled || c.isPartner(user) || !c.mayRaiseInAdHoc(req) {
		return false
	}
	c.withAdHocGroup(c.planAdHoc(req), req, func(g *group) {
		raised = g.raiseWithoutCall(c.priorityRequestOf(onlyRaising(c.withLocation(req)), user, firstInvite))
	})
	return raised
}

// acceptAdHocMessage tells the sender of an alert the ID of its group (TS 24.379 12.1A.3.1).
func (g *group) acceptAdHocMessage(leg uint64) {
	info := &model.Info{RequestUri: g.Id}
	g.name(info, "")
	g.calls.emit(call.Accept{Leg: leg, Content: &model.Content{Body: &model.Body{Info: info}}})
}

func (g *group) auditAdHoc(kind model.AuditEvent_Kind, user string, others ...string) {
	e := &model.AuditEvent{Kind: kind, User: user, Others: others, Group: g.Id, Detail: g.AdHoc.Criteria}
	if g.session != nil {
		e.Session = g.session.Id
	}
	g.calls.audit(e)
}

// concernsAdHoc reports whether the request that is being answered on a leg is about an ad hoc group.
func (c *Calls) concernsAdHoc(leg uint64) bool {
	if p, ok := c.legs[leg].(*participant); ok {
		return p.session.Type == model.AdHoc
	}
	return leg == c.request.Leg && c.request.Request != nil && isAdHocRequest(c.request.Request)
}
