package fsm

import (
	"cmp"
	"slices"

	"holdfast/internal/call"
	"holdfast/internal/model"
)

// Subscriptions to a user's affiliations or aliases (TS 24.379 9.2.2.2.4, 9A.2.2.2.4), and to who is in a call (10.1.3.4).

const (
	defaultSubscription = 3600 // Seconds.
	// maxSubscriptions is for one user in one shard. Some never expire, so the oldest makes way.
	maxSubscriptions = 32
	// maxListed keeps a NOTIFY within one datagram. A larger call is told in parts.
	maxListed = 100

	aliasStatus = "functional-alias-status-determination"
)

type subscription struct {
	*model.Subscription
	// What the subscriber knows is not stored, as a new leader can simply send the full state.
	acked, inFlight *notifiedState
}

// notifiedState is what a NOTIFY leaves its reader knowing.
type notifiedState struct {
	version uint64 // Of the user's publication.
	listed  []string
}

func (c *Calls) loadSubscription(record *model.Subscription) *subscription {
	w := &subscription{Subscription: record}
	c.subscriptions[w.Id] = w
	c.subscriptionsOf[w.User] = append(c.subscriptionsOf[w.User], w)
	if s := c.sessions[w.Session]; s != nil {
		if s.subscribers == nil {
			s.subscribers = map[uint64]*subscription{}
		}
		s.subscribers[w.Id] = w
	}
	c.deadlines.Set(w, w.ExpiresAt)
	c.emit(call.Reconcile{Leg: w.Id})
	return w
}

func (c *Calls) subscribe(leg uint64, req *model.Message) {
	record := &model.Subscription{Id: leg, User: req.User, CreatedAt: c.now, Aliases: req.Body.GetInfo().GetRequestType() == aliasStatus}
	s := c.sessions[req.Session]
	if g := c.groups[req.Group]; g != nil {
		s = g.session
	}
	switch conference, about := req.Session != 0 || req.Group != "", req.Body.GetInfo().GetRequestUri(); {
	case conference && (s == nil || s.group == nil):
		c.refuse(leg, noSuchCall)
		return
	case conference && !c.present(s, req.User):
		c.refuse(leg, noConferenceState)
		return
	case conference:
		record.Session, record.Group = s.Id, s.Group
	case c.isPartner(req.User):
		if r, refused := c.subscribePartner(record, req); refused {
			c.refuse(leg, r)
			return
		}
	case about != "" && about != req.User:
		c.refuse(leg, notAuthorised)
		return
	}
	if watches := c.subscriptionsOf[req.User]; len(watches) >= maxSubscriptions {
		oldest := slices.MinFunc(watches, func(a, b *subscription) int { return cmp.Compare(a.CreatedAt, b.CreatedAt) })
		c.emit(call.Release{Leg: oldest.Id})
		c.unsubscribe(oldest)
	}
	c.renew(c.loadSubscription(record), req)
}

func (c *Calls) present(s *session, user string) bool {
	return slices.ContainsFunc(c.legsIn(s, user), (*participant).joined)
}

// renew answers a first or later SUBSCRIBE. Each is followed by the full state (RFC 6665 4.2.1).
func (c *Calls) renew(w *subscription, req *model.Message) {
	seconds := uint32(defaultSubscription)
	if req.Expires != nil {
		seconds = *req.Expires
	}
	if w.Ending != "" || w.About != "" && w.Aliases { // An alias is resolved for one call.
		seconds = 0
	}
	w.ExpiresAt, w.acked, w.inFlight = c.now+int64(seconds)*model.Second, nil, nil
	c.deadlines.Set(w, w.ExpiresAt)
	c.journal.Put(w.Subscription)
	c.emit(call.Accept{Leg: w.Id, Expires: seconds, Content: &model.Content{Session: w.Session}})
	if seconds == 0 {
		w.expire(c)
	}
}

func (w *subscription) expire(c *Calls) { c.terminate(w, "timeout") }

func (c *Calls) terminate(w *subscription, reason string) {
	w.Ending = cmp.Or(w.Ending, reason)
	c.deadlines.Set(w, 0)
	c.journal.Put(w.Subscription)
	c.emit(call.Reconcile{Leg: w.Id})
}

func (c *Calls) unsubscribe(w *subscription) {
	delete(c.subscriptions, w.Id)
	unlist(c.subscriptionsOf, w.User, w)
	if s := c.sessions[w.Session]; s != nil {
		delete(s.subscribers, w.Id)
	}
	c.deadlines.Set(w, 0)
	c.journal.Delete(w.Subscription)
}

func (c *Calls) reconcileSubscriptionsLater(user string) {
	for _, w := range c.subscriptionsOf[user] {
		c.emit(call.Reconcile{Leg: w.Id})
	}
}

func (c *Calls) participantsChanged(s *session) {
	s.joinedUsers = nil
	for _, w := range sorted(s.subscribers) {
		c.emit(call.Reconcile{Leg: w.Id})
	}
}

func (c *Calls) reconcileSubscription(w *subscription, stale bool) {
	s := c.sessions[w.Session]
	if w.Session != 0 && w.Ending == "" && !c.present(s, w.User) {
		w.Ending = "rejected" // Only participants may know.
	}
	body, next := &model.Body{}, &notifiedState{}
	switch {
	case w.About != "":
		body.Presence = c.presenceForPartner(w)
		next.listed = body.Presence.Listed
	case w.Session == 0 && !w.Aliases && w.Ending == "" && c.affiliations[w.User].undecided():
		return // A group that is absent counts as refused.
	case w.Session == 0:
		body.Presence, next.version = c.presenceOf(w)
		next.listed = body.Presence.Listed
	case w.Ending == "rejected":
	default:
		body.Conference, next.listed = conferenceOf(w, s.users())
	}
	if !stale && w.Ending == "" && w.acked != nil && w.acked.version == next.version && slices.Equal(w.acked.listed, next.listed) {
		return
	}
	w.Version++
	w.acked, w.inFlight, w.Ended = nil, next, w.Ending != ""
	c.journal.Put(w.Subscription)
	left := max(0, w.ExpiresAt-c.now+model.Second-1) / model.Second
	c.emit(call.Notify{Leg: w.Id, Content: &model.Content{Body: body}, Expires: uint32(left), Ending: w.Ending})
}

func (c *Calls) notified(w *subscription) {
	w.acked, w.inFlight = w.inFlight, nil
	if w.Ended {
		c.emit(call.Release{Leg: w.Id})
		c.unsubscribe(w)
	}
}

func (c *Calls) presenceOf(w *subscription) (_ *model.Presence, version uint64) {
	presence := &model.Presence{Entity: w.User, Aliases: w.Aliases, Confirmed: true}
	var cause *model.Publication
	if w.Aliases {
		a := c.env.Activation(w.User)
		cause, version, presence.TakeoverPossible = a.GetPublication(), a.GetVersion(), a.GetTakeoverPossible()
		for _, h := range c.env.Holdings(w.User) {
			presence.Listed = append(presence.Listed, h.Alias)
		}
	} else {
		a := c.env.Affiliation(w.User)
		cause, version = a.GetPublication(), a.GetVersion()
		presence.Listed = slices.DeleteFunc(slices.Clone(c.env.Memberships(w.User)), func(id string) bool { return !c.env.Group(id).Affiliates(w.User, a) })
		// A list that is too long for the transport is cut from its end, so the groups that the user chose come first.
		chosen := func(id string) int {
			if a.Has(id) {
				return 0
			}
			return 1
		}
		defer func() { slices.SortStableFunc(presence.Listed, func(x, y string) int { return chosen(x) - chosen(y) }) }()
		if e := c.affiliations[w.User]; e != nil {
			presence.Listed = append(presence.Listed, slices.DeleteFunc(slices.Clone(e.Confirmed), func(id string) bool { return !a.Has(id) })...)
		}
	}
	presence.ClientId = cmp.Or(cause.GetClientId(), anyClient)
	if w.Version > 0 && (w.acked == nil || w.acked.version != version) { // Else no PUBLISH caused this NOTIFY.
		presence.PublicationId = cause.GetId()
	}
	return presence, version
}

// conferenceOf returns the next document for a subscriber, and whom it will then know to be in the call.
func conferenceOf(w *subscription, users []string) (*model.Conference, []string) {
	doc := &model.Conference{Entity: w.Group, Version: w.Version + 1}
	if w.acked == nil || len(users) <= maxListed {
		doc.Connected = users[:min(len(users), maxListed)]
		return doc, doc.Connected
	}
	doc.Partial = true
	known, result := w.acked.listed, make([]string, 0, len(users))
	for len(doc.Connected)+len(doc.Departed) < maxListed && len(known)+len(users) > 0 {
		switch {
		case len(users) == 0 || len(known) > 0 && known[0] < users[0]:
			doc.Departed, known = append(doc.Departed, known[0]), known[1:]
		case len(known) == 0 || users[0] < known[0]:
			doc.Connected, result, users = append(doc.Connected, users[0]), append(result, users[0]), users[1:]
		default:
			result, known, users = append(result, users[0]), known[1:], users[1:]
		}
	}
	return doc, append(result, known...)
}
