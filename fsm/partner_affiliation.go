package fsm

import (
	"cmp"
	"math"
	"slices"

	"holdfast/fsm/internal/collections"
	"holdfast/internal/call"
	"holdfast/internal/machine/timers"
	"holdfast/internal/model"
)

// A user's affiliations to partners' groups (TS 24.379 9.2.2.2.6). The directory has what the
// user wants. Its shard sends each partner the difference, one PUBLISH at a time, until that is confirmed or refused.

// anyClient stands in where no client ID is known.
const anyClient = "client"

// partnerAffiliations is one user's. It is also the leg of the PUBLISH that is on its way.
type partnerAffiliations struct {
	*model.PartnerAffiliations
	calls *Calls
}

// undecided reports whether a first answer is still to come.
func (a *partnerAffiliations) undecided() bool { return a != nil && a.Leg != 0 && a.Retries == 0 }

func (c *Calls) resumeAffiliations(stored []*model.PartnerAffiliations) {
	for _, record := range stored {
		a := &partnerAffiliations{PartnerAffiliations: record, calls: c}
		c.affiliations[a.User] = a
		if a.Leg != 0 {
			c.legs[a.Leg] = a
		}
		c.publishAffiliations(a.User)
	}
	for _, user := range c.env.AffiliatedToPartners() {
		c.publishAffiliations(user)
	}
}

func (a *partnerAffiliations) expire() { a.calls.publishAffiliations(a.User) }

// publishAffiliations sends the next PUBLISH, if one is due.
func (c *Calls) publishAffiliations(user string) {
	affiliation, a := c.env.Affiliation(user), c.affiliations[user]
	if c.isolation != nil { // The replicated shard knows what it has published, and sends the difference when it is back.
		return
	}
	if a == nil {
		if !slices.ContainsFunc(affiliation.GetGroups(), c.isPartner) || !c.env.Holds(user) || !c.mayCallPartners(user) {
			return
		}
		a = &partnerAffiliations{PartnerAffiliations: &model.PartnerAffiliations{User: user}, calls: c}
		c.affiliations[user] = a
	}
	allowed := c.mayCallPartners(user)
	if a.Leg != 0 || affiliation.GetVersion() < a.Version || !allowed && !c.enforcing { // A new leader's directory may be behind.
		return
	}
	if a.Version != affiliation.GetVersion() {
		a.Version, a.Refused, a.RetryAt, a.Retries = affiliation.GetVersion(), nil, 0, 0
		c.journal.Put(a.PartnerAffiliations)
	}
	if !allowed {
		affiliation = &model.Affiliation{Publication: affiliation.GetPublication()} // It wants nothing until it has the right again.
	}
	due := slices.DeleteFunc(slices.Concat(affiliation.GetGroups(), a.Published), func(group string) bool {
		return !c.isPartner(group) || slices.Contains(a.Refused, group) || affiliation.Has(group) && slices.Contains(a.Confirmed, group)
	})
	switch {
	case len(due) == 0 && len(a.Published)+len(a.Refused) == 0:
		delete(c.affiliations, user)
		c.journal.Delete(a.PartnerAffiliations)
	case len(due) == 0:
	case a.RetryAt != 0 && !timers.Due(a.RetryAt, c.now):
		c.deadlines.Set(a, a.RetryAt)
	default:
		group := due[int(a.Retries)%len(due)] // A partner that is down must not hold up another.
		a.publishToPartner(group, affiliation)
	}
}

func (a *partnerAffiliations) publishToPartner(group string, affiliation *model.Affiliation) {
	c := a.calls
	a.Leg, a.Group, a.Wanted, a.RetryAt = c.env.NewID(c.env.Slot(a.User)), group, affiliation.Has(group), 0
	a.Published, a.Confirmed = append(collections.Without(a.Published, group), group), collections.Without(a.Confirmed, group)
	c.legs[a.Leg] = a
	c.journal.Put(a.PartnerAffiliations)
	publication := call.Publish{Leg: a.Leg, Group: group, Content: &model.Content{Body: &model.Body{
		Info:     &model.Info{RequestUri: group, CallingUser: a.User},
		Presence: &model.Presence{Entity: group, ByUser: true, ClientId: cmp.Or(affiliation.GetPublication().GetClientId(), anyClient)},
	}}}
	if a.Wanted {
		publication.Expires, publication.Content.Body.Presence.Listed = math.MaxUint32, []string{a.User}
	} else {
		publication.Content.Body.Presence.Unlisted = []string{a.User}
	}
	c.emit(publication)
}

func (a *partnerAffiliations) step(event call.Event) {
	c := a.calls
	failure, failed := event.(call.Failed)
	switch _, answered := event.(call.Answered); {
	case answered && a.Wanted:
		a.Confirmed = append(a.Confirmed, a.Group)
	case answered:
		a.Published = collections.Without(a.Published, a.Group)
	case failed && reachedClient(failure.Response.Status):
		a.Published, a.Refused = collections.Without(a.Published, a.Group), append(a.Refused, a.Group)
	default:
		a.RetryAt = c.now + retryDelay(a.Retries)
		a.Retries++
	}
	delete(c.legs, a.Leg)
	a.Leg = 0
	c.journal.Put(a.PartnerAffiliations)
	c.publishAffiliations(a.User)
	c.reconcileSubscriptionsLater(a.User)
}

func (*partnerAffiliations) reconcile(bool) {}
