package fsm

import (
	"cmp"
	"math"
	"slices"

	"holdfast/internal/call"
	"holdfast/internal/model"
	"holdfast/internal/timers"
)

// A user's affiliations to partners' groups (TS 24.379 9.2.2.2.6). The directory has what the
// user wants. Its shard sends each partner the difference, one PUBLISH at a time, until that is confirmed or refused.

// anyClient stands in where no client ID is known.
const anyClient = "client"

type embassy struct{ *model.Embassy }

// undecided reports whether a first answer is still to come.
func (e *embassy) undecided() bool { return e != nil && e.Leg != 0 && e.Retries == 0 }

func (c *Calls) resumeEmbassies(stored []*model.Embassy) {
	for _, record := range stored {
		e := &embassy{record}
		if c.embassies[e.User] = e; e.Leg != 0 {
			c.publishing[e.Leg] = e
		}
		c.represent(e.User)
	}
	for _, user := range c.env.AffiliatedAbroad() {
		c.represent(user)
	}
}

func (e *embassy) ring(c *Calls) { c.represent(e.User) }

// represent sends the next PUBLISH, if one is due.
func (c *Calls) represent(user string) {
	affiliation, e := c.env.Affiliation(user), c.embassies[user]
	if e == nil {
		if !slices.ContainsFunc(affiliation.GetGroups(), c.foreign) || !c.env.Holds(user) || !c.mayCallPartners(user) {
			return
		}
		e = &embassy{&model.Embassy{User: user}}
		c.embassies[user] = e
	}
	allowed := c.mayCallPartners(user)
	if e.Leg != 0 || affiliation.GetVersion() < e.Version || !allowed && !c.enforcing { // A new leader's directory may be behind.
		return
	}
	if e.Version != affiliation.GetVersion() {
		e.Version, e.Refused, e.RetryAt, e.Retries = affiliation.GetVersion(), nil, 0, 0
		c.journal.Put(e.Embassy)
	}
	if !allowed {
		affiliation = &model.Affiliation{Publication: affiliation.GetPublication()} // It wants nothing until it has the right again.
	}
	due := slices.DeleteFunc(slices.Concat(affiliation.GetGroups(), e.Told), func(group string) bool {
		return !c.foreign(group) || slices.Contains(e.Refused, group) || affiliation.Has(group) && slices.Contains(e.Confirmed, group)
	})
	switch {
	case len(due) == 0 && len(e.Told)+len(e.Refused) == 0:
		delete(c.embassies, user)
		c.journal.Delete(e.Embassy)
	case len(due) == 0:
	case e.RetryAt != 0 && !timers.Due(e.RetryAt, c.now):
		c.deadlines.Set(e, e.RetryAt)
	default:
		group := due[int(e.Retries)%len(due)] // A partner that is down must not hold up another.
		c.publishAbroad(e, group, affiliation)
	}
}

func (c *Calls) publishAbroad(e *embassy, group string, affiliation *model.Affiliation) {
	e.Leg, e.Group, e.Wanted, e.RetryAt = c.env.NewID(c.env.Slot(e.User)), group, affiliation.Has(group), 0
	e.Told, e.Confirmed = append(without(e.Told, group), group), without(e.Confirmed, group)
	c.publishing[e.Leg] = e
	c.journal.Put(e.Embassy)
	publication := call.Publish{Leg: e.Leg, Group: group, Content: &model.Content{Body: &model.Body{
		Info:     &model.Info{RequestUri: group, CallingUser: e.User},
		Presence: &model.Presence{Entity: group, ByUser: true, ClientId: cmp.Or(affiliation.GetPublication().GetClientId(), anyClient)},
	}}}
	if e.Wanted {
		publication.Expires, publication.Content.Body.Presence.Listed = math.MaxUint32, []string{e.User}
	}
	c.emit(publication)
}

func (c *Calls) stepEmbassy(e *embassy, event call.Event) {
	failure, failed := event.(call.Failed)
	switch _, answered := event.(call.Answered); {
	case answered && e.Wanted:
		e.Confirmed = append(e.Confirmed, e.Group)
	case answered:
		e.Told = without(e.Told, e.Group)
	case failed && heard(failure.Response.Status):
		e.Told, e.Refused = without(e.Told, e.Group), append(e.Refused, e.Group)
	default:
		e.RetryAt = c.now + min(firstPageRetry<<min(e.Retries, 8), longestPageRetry)
		e.Retries++
	}
	delete(c.publishing, e.Leg)
	e.Leg = 0
	c.journal.Put(e.Embassy)
	c.represent(e.User)
	for _, w := range c.watchesOf[e.User] {
		c.emit(call.Review{Leg: w.Id})
	}
}

func without(list []string, item string) []string {
	return slices.DeleteFunc(list, func(other string) bool { return other == item })
}
