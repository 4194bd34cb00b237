package fsm

import (
	"cmp"
	"slices"

	"holdfast/fsm/internal/collections"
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
	calls *Calls
	// What the subscriber knows is not stored, as a new leader can simply send the full state.
	acked, inFlight *notifiedState

	// These are for xcap-diff. notifiedUntil is when all its NOTIFYs would have been sent, had each waited for its turn.
	review        *documentReview
	notifiedUntil int64
	paused        bool
}

// notifiedState is what a NOTIFY leaves its reader knowing.
type notifiedState struct {
	version uint64 // Of the user's publication.
	listed  []string
}

func (c *Calls) loadSubscription(record *model.Subscription) *subscription {
	w := &subscription{Subscription: record, calls: c}
	c.legs[w.Id] = w
	c.subscriptionsOf[w.User] = append(c.subscriptionsOf[w.User], w)
	if w.Documents != nil {
		c.documentWatches[w.Id] = true
	}
	if w.Watched != "" {
		c.watchersOf[w.Watched] = append(c.watchersOf[w.Watched], w)
	}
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

func (w *subscription) step(event call.Event) {
	switch e := event.(type) {
	case call.Modified:
		if w.Documents != nil {
			w.renewDocuments(e.Request)
			return
		}
		w.renew(e.Request)
	case call.Confirmed:
		w.notified()
	case call.Ended:
		w.unsubscribe()
	}
}

func (c *Calls) subscribe(leg uint64, req *model.Message) {
	record := &model.Subscription{Id: leg, User: req.User, CreatedAt: c.now, Aliases: req.Body.GetInfo().GetRequestType() == aliasStatus}
	record.Settings = asksForSettings(req)
	s := c.sessions[req.Session]
	if g := c.groups[req.Group]; g != nil {
		s = g.session
	}
	switch conference, about := req.Session != 0 || req.Group != "", req.Body.GetInfo().GetRequestUri(); {
	case req.DocumentAccess != nil:
		record.Documents = &model.DocumentWatch{Access: req.DocumentAccess}
		if !c.takeEntries(record, req) {
			return
		}
	case conference && (s == nil || c.configFor(req.User, s.Group) == nil):
		c.refuse(leg, noSuchCall)
		return
	case conference && !c.present(s, req.User):
		c.refuse(leg, noConferenceState)
		return
	case conference:
		record.Session, record.Group, record.ReadsInfo = s.Id, s.Group, req.Body.GetInfo() != nil
	case c.isPartner(req.User):
		if r, refused := c.subscribePartner(record, req); refused {
			c.refuse(leg, r)
			return
		}
	case about == "" || about == req.User:
	case record.Aliases || record.Settings || !c.mayWatch(req.User, about):
		c.refuse(leg, notAuthorised)
		return
	default:
		record.Watched = about
	}
	if watches := c.subscriptionsOf[req.User]; len(watches) >= maxSubscriptions {
		oldest := slices.MinFunc(watches, func(a, b *subscription) int { return cmp.Compare(a.CreatedAt, b.CreatedAt) })
		c.emit(call.Release{Leg: oldest.Id})
		oldest.unsubscribe()
	}
	c.loadSubscription(record).renew(req)
}

func (c *Calls) present(s *session, user string) bool {
	return slices.ContainsFunc(c.legsIn(s, user), (*participant).joined)
}

// renew answers a first or later SUBSCRIBE. Each is followed by the full state (RFC 6665 4.2.1).
func (w *subscription) renew(req *model.Message) {
	c := w.calls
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
		w.expire()
	}
}

func (w *subscription) expire() { w.terminate("timeout") }

func (w *subscription) terminate(reason string) {
	c := w.calls
	w.Ending = cmp.Or(w.Ending, reason)
	c.deadlines.Set(w, 0)
	c.journal.Put(w.Subscription)
	c.emit(call.Reconcile{Leg: w.Id})
}

func (w *subscription) unsubscribe() {
	c := w.calls
	delete(c.legs, w.Id)
	delete(c.documentWatches, w.Id)
	collections.Unlist(c.subscriptionsOf, w.User, w)
	collections.Unlist(c.watchersOf, w.Watched, w)
	if s := c.sessions[w.Session]; s != nil {
		delete(s.subscribers, w.Id)
	}
	c.deadlines.Set(w, 0)
	c.journal.Delete(w.Subscription)
}

func (c *Calls) reconcileSubscriptionsLater(user string) {
	for _, w := range slices.Concat(c.subscriptionsOf[user], c.watchersOf[user]) {
		c.emit(call.Reconcile{Leg: w.Id})
	}
}

func (s *session) participantsChanged() {
	s.joinedUsers = nil
	for _, w := range collections.Sorted(s.subscribers) {
		s.calls.emit(call.Reconcile{Leg: w.Id})
	}
}

func (w *subscription) reconcile(stale bool) {
	if w.Documents != nil {
		w.reconcileDocuments(stale)
		return
	}
	c := w.calls
	s := c.sessions[w.Session]
	if w.Session != 0 && w.Ending == "" && !c.present(s, w.User) {
		w.Ending = "rejected" // Only participants may know.
	}
	if w.hasLostRight() {
		w.Ending = "rejected"
	}
	if w.Session == 0 && w.About == "" { // The directory may show a new partner's group before this shard has been told of the change.
		c.publishAffiliations(w.User)
	}
	body, next := &model.Body{}, &notifiedState{}
	switch {
	case w.hasLostRight():
	case w.Settings:
		body.Others, next.listed = w.settings()
	case w.About != "":
		body.Presence = w.presenceForPartner()
		next.listed = body.Presence.Listed
	case w.Session == 0 && !w.Aliases && w.Ending == "" && c.affiliations[w.User].undecided():
		return // A group that is absent counts as refused.
	case w.Session == 0:
		body.Presence, next.version = w.presenceOf()
		next.listed = body.Presence.Listed
	case w.Ending == "rejected":
	default:
		body.Conference, next.listed = conferenceOf(w, s.users())
		if w.ReadsInfo { // TS 24.379 6.3.3.4. A subscriber that knows only RFC 4575 would not expect a multipart body.
			body.Info = &model.Info{RequestUri: w.User, CallingGroup: w.Group}
		}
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

func (w *subscription) notified() {
	w.acked, w.inFlight = w.inFlight, nil
	if w.Documents != nil {
		w.documentsConfirmed()
	}
	if w.Ended {
		w.calls.emit(call.Release{Leg: w.Id})
		w.unsubscribe()
	}
}

func (w *subscription) presenceOf() (_ *model.Presence, version uint64) {
	c, user := w.calls, w.subject()
	presence := &model.Presence{Entity: user, Aliases: w.Aliases, Confirmed: true}
	var cause *model.Publication
	if w.Aliases {
		a := c.env.Activation(user)
		cause, version, presence.TakeoverPossible = a.GetPublication(), a.GetVersion(), a.GetTakeoverPossible()
		for _, h := range c.env.Holdings(user) {
			presence.Listed = append(presence.Listed, h.Alias)
		}
	} else {
		a := c.env.Affiliation(user)
		cause, version = a.GetPublication(), a.GetVersion()
		unaffiliated := func(id string) bool { return !c.env.Group(id).Affiliates(user, a) }
		presence.Listed = slices.DeleteFunc(slices.Clone(c.env.Memberships(user)), unaffiliated)
		if e := c.affiliations[user]; e != nil {
			presence.Listed = append(presence.Listed, slices.DeleteFunc(slices.Clone(e.Confirmed), func(id string) bool { return !a.Has(id) })...)
		}
		presence.Listed = chosenFirst(presence.Listed, a)
	}
	presence.ClientId = cmp.Or(cause.GetClientId(), anyClient)
	if w.Version > 0 && (w.acked == nil || w.acked.version != version) { // Else no PUBLISH caused this NOTIFY.
		presence.PublicationId = cause.GetId()
	}
	return presence, version
}

// chosenFirst puts the groups that the user chose before those that it is affiliated to
// without asking, because a list that is too long for its transport is cut from the end.
func chosenFirst(groups []string, a *model.Affiliation) []string {
	var chosen, others []string
	for _, id := range groups {
		if a.Has(id) {
			chosen = append(chosen, id)
		} else {
			others = append(others, id)
		}
	}
	return append(chosen, others...)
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
