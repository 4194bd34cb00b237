package fsm

import (
	"cmp"
	"slices"
	"strings"

	"holdfast/internal/call"
	"holdfast/internal/codec/payload"
	"holdfast/internal/model"
)

// An operator's ad hoc call or alert. It is made in a user's name and with that user's rights, and that user is invited too.

// OrderAdHoc starts an ad hoc group, or changes the members of the one that the request names. The report is nil if it is refused.
func (c *Calls) OrderAdHoc(order *model.AdHocOrder, now int64) ([]call.Effect, *model.Submitted, *model.AdHocReport) {
	req := order.Submission.Request
	c.now, c.operator, c.distress = now, order.Submission.Operator, distressRequest{at: req.Position}
	defer func() { c.operator, c.distress = "", distressRequest{} }()
	var report *model.AdHocReport
	var r refusal
	if req.Group == "" {
		report, r = c.startByOrder(order)
	} else {
		report, r = c.changeByOrder(req)
	}
	cause := strings.Join(slices.DeleteFunc([]string{r.warning, cmp.Or(r.explanation, r.cause)}, func(s string) bool { return s == "" }), ": ")
	return c.drain(), &model.Submitted{Status: cmp.Or(r.status, 200), Cause: cause}, report
}

// startByOrder raises nothing when it refuses: the operator reads the cause, and can put it right.
func (c *Calls) startByOrder(order *model.AdHocOrder) (report *model.AdHocReport, _ refusal) {
	req, name := order.Submission.Request, order.Submission.Name
	if i := slices.IndexFunc(c.adHocGroups, func(g *group) bool { return g.AdHoc.Order == name }); i >= 0 {
		return c.adHocGroups[i].adHocReport(), refusal{}
	}
	if c.isBarred(req.User) {
		return nil, notAuthorised.because("the user is disabled")
	}
	if r, refused := c.refuseInIsolation(req); refused {
		return nil, r
	}
	if r, refused := c.refuseAdHocSender(req); refused {
		return nil, r
	}
	plan := c.planAdHoc(req)
	if plan.fault.status != 0 {
		return nil, plan.fault
	}
	if order.DryRun {
		return plan.report(), refusal{}
	}
	plan.record.Order = name
	c.withAdHocGroup(plan, req, func(g *group) {
		if req.RaisesDistress() {
			g.decide(c.priorityRequestOf(c.withLocation(req), req.User, firstInvite))
		}
		if req.Method == "INVITE" {
			g.continueCall(&model.Session{Caller: req.User, Audio: g.audioWithoutOffer()}, []string{req.User})
		} else {
			g.queueReceipt(req.User, req.Body.Info, decision{})
		}
		report = g.adHocReport()
	})
	return report, refusal{}
}

func (plan *adHocPlan) report() *model.AdHocReport {
	a := plan.record
	r := &model.AdHocReport{Creator: a.Creator, Criteria: a.Criteria, Origin: a.Origin, CreatedAt: a.CreatedAt, Members: []string{a.Creator}}
	for _, m := range plan.members {
		r.Members = append(r.Members, m.User)
	}
	r.Members = slices.Compact(slices.Sorted(slices.Values(r.Members)))
	return r
}

// audioWithoutOffer takes the first codec that can be converted, since no radio has said which it has.
func (g *group) audioWithoutOffer() *model.Audio {
	rules := g.calls.mediaRules(g.Id)
	isConverted := func(codec string) bool {
		return rules.Support != nil && rules.Support.WhyNotTranscoded(payload.Named(codec)) == ""
	}
	codec := rules.Codecs[max(slices.IndexFunc(rules.Codecs, isConverted), 0)]
	audio, _ := rules.GroupTemplate(codec, rules.StandIn(true).Audio) // It fails only for an offer with keys.
	return audio
}

func (c *Calls) changeByOrder(req *model.Message) (*model.AdHocReport, refusal) {
	g := c.activeAdHoc(req.Group)
	if g == nil {
		return nil, adHocIsOver
	}
	for _, user := range req.Body.GetRecipients().GetReleased() {
		if m := g.members[user]; user == g.AdHoc.Creator || m.level() != model.Normal || m.alerting() {
			return nil, refusal{status: 409, warning: user + " cannot be removed, since the caller and anybody in distress are always members"}
		}
	}
	change, r := g.planChange("", req.Body)
	if r.status != 0 {
		return nil, r
	}
	if change != nil {
		g.applyChange("", change)
	}
	return g.adHocReport(), refusal{}
}
