package fsm

import (
	"slices"

	"holdfast/internal/call"
	"holdfast/internal/codec/body"
	"holdfast/internal/directory/alias"
	"holdfast/internal/model"
)

// Calls to a functional alias across systems (TR 23.700-90 7.8): our question to a partner, and a partner's to us.

// aliasTimeout is just over what the edge allows a partner, so that its word on the cause comes first.
const aliasTimeout = 4800

// resolvePartnerAlias asks a partner who holds its alias, for a caller at this place (TS 24.379 9A.2.2.2.8).
func (c *Calls) resolvePartnerAlias(leg uint64, req *model.Message, id string) {
	question := &model.Body{
		Info:   &model.Info{RequestUri: id, CallingUser: req.User, ActivatedAliasOnly: req.Body.Info.ActivatedAliasOnly},
		Others: []*model.Part{body.AliasFilter(id)},
	}
	at := req.Position
	if last, fresh := c.env.Whereabouts(req.User); at == nil && fresh {
		at = last
	}
	if at != nil {
		question.Others = append(question.Others, body.LocationReport(at, false))
	}
	c.emit(call.ResolveAlias{Leg: c.startForwarding(leg, req, c.now+aliasTimeout), Alias: id, Content: &model.Content{Body: question}})
}

// partnerHolders returns those of a partner's answer whom the caller may call. A partner may name only its own users.
func (c *Calls) partnerHolders(id string, req *model.Message, answer *model.Presence) ([]string, refusal) {
	holders := slices.DeleteFunc(slices.Clone(answer.Listed), func(user string) bool {
		return !answer.ByUser || !c.isPartner(user) || c.env.Partner(user) != c.env.Partner(id)
	})
	if len(holders) == 0 {
		return nil, undeterminedCalledUser
	}
	holders = slices.DeleteFunc(holders, func(user string) bool { return !c.mayReach(req, user) })
	return holders[:min(len(holders), alias.MaxCallees)], calleeNotAllowed
}

// subscribePartner takes a partner's question about one of our aliases, or about its user's affiliation to one of our groups.
func (c *Calls) subscribePartner(w *model.Subscription, req *model.Message) (_ refusal, refused bool) {
	w.About = req.Body.GetInfo().GetRequestUri()
	if group := c.env.Group(w.About); group != nil {
		w.Aliases = false
		return refuseGroup(group, w.User)
	}
	if !c.env.Role(w.User).Allows(model.AliasCall) {
		return notAuthorised, true
	}
	if c.env.Alias(w.About) == nil {
		return undeterminedCalledUser, true
	}
	var r refusal
	w.Holders, r = c.holdersOf(w.About, req, req.Body.Info)
	w.Aliases = true
	return r, r == notAuthorised
}

func (w *subscription) presenceForPartner() *model.Presence {
	p := &model.Presence{Entity: w.About, ByUser: true, Confirmed: true, Aliases: w.Aliases, Listed: w.Holders, ClientId: anyClient}
	if w.calls.env.Group(w.About).Affiliates(w.User, w.calls.env.Affiliation(w.User)) {
		p.Listed = []string{w.User}
	} else if !w.Aliases {
		p.Unlisted = []string{w.User}
	}
	return p
}
