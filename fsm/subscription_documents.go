package fsm

import (
	"cmp"
	"maps"
	"slices"

	"holdfast/internal/call"
	"holdfast/internal/codec/body"
	"holdfast/internal/directory/document"
	"holdfast/internal/model"
)

// A handset's subscription to its documents (RFC 5875, TS 24.484 6.3.13, TS 24.481 6.3.13).
//
// The record has the ETags that the handset has confirmed. After a change of the provisioning, a review works out the present
// ones, and only the difference is sent. So a change reaches those whose documents it alters, even if a leader dies meanwhile.

const (
	// maxWatched bounds the paths and ETags of one subscription, in bytes, and so its record.
	maxWatched = 128 << 10
	// maxNotified bounds those of one NOTIFY, which must fit a datagram even if every byte has to be escaped.
	maxNotified = 10 << 10
	// etagsSize is what a document counts beyond its path.
	etagsSize = 64

	// Each NOTIFY makes a handset fetch, so RFC 5875 4.10 wants them 5 s apart. A few may come sooner, so that a person's edits show at once.
	notifyInterval = 5 * model.Second
	notifyBurst    = 4
)

// librarian is the part of an Environment that has documents.
type librarian interface{ Documents() *document.Library }

// documentReview is the present state of a subscription's documents, or the work on that. It is not stored.
type documentReview struct {
	edition uint64
	pending []string // The paths that have yet to be looked at.
	found   []*model.DocumentChange
	done    bool
}

func (c *Calls) library() *document.Library { return c.env.(librarian).Documents() }

// takeEntries replaces the entries by those of a SUBSCRIBE that has any. It reports false if it has refused the request.
func (c *Calls) takeEntries(record *model.Subscription, req *model.Message) bool {
	watch := record.Documents
	if listed := req.Body.GetRecipients(); listed != nil || watch.Entries == nil {
		entries, err := c.library().Admit(record.User, watch.Access, listed.GetUris())
		if err != nil {
			c.refuse(record.Id, refusal{status: 403, warning: err.Error()})
			return false
		}
		watch.Entries = entries
	}
	watch.Known, watch.Sent, watch.Owed = nil, nil, true // Each SUBSCRIBE is followed by the full state (RFC 6665 4.2.1).
	return true
}

func (w *subscription) renewDocuments(req *model.Message) {
	if w.calls.takeEntries(w.Subscription, req) {
		w.review = nil
		w.renew(req)
	}
}

func (w *subscription) startReview() {
	c := w.calls
	w.review = &documentReview{edition: c.library().Edition()}
	c.reviews = append(c.reviews, pendingReview{w, w.review})
}

type pendingReview struct {
	subscription *subscription
	*documentReview
}

// reviewNextDocument does one piece of the oldest review. A large group's document takes a millisecond to write, so a piece is one.
func (c *Calls) reviewNextDocument() {
	r := c.reviews[0]
	w := r.subscription
	isWanted := w.review == r.documentReview && c.legs[w.Id] != nil
	if isWanted && r.pending == nil {
		r.pending = w.documentPaths()
	}
	if isWanted && len(r.pending) > 0 {
		doc, err := c.library().Read(w.User, w.Documents.Access, document.ParsePath(r.pending[0]))
		if err == nil {
			r.found = append(r.found, &model.DocumentChange{Path: r.pending[0], Etag: doc.ETag})
		}
		r.pending = r.pending[1:]
	}
	if isWanted && len(r.pending) > 0 {
		return
	}
	c.reviews[0] = pendingReview{}
	c.reviews, r.pending, r.done = c.reviews[1:], nil, true
	if isWanted {
		c.emit(call.Reconcile{Leg: w.Id})
	}
}

// documentPaths returns them sorted, as far as they fit the limit.
func (w *subscription) documentPaths() (paths []string) {
	room, seen := maxWatched, map[string]bool{}
	for _, entry := range w.Documents.Entries {
		for _, path := range w.calls.library().List(w.User, document.ParsePath(entry)) {
			room -= len(path) + etagsSize
			if room < 0 {
				return slices.Sorted(maps.Keys(seen))
			}
			seen[path] = true
		}
	}
	return slices.Sorted(maps.Keys(seen))
}

// enforceDocuments ends the subscription with its login. It is also how a change that may concern anybody starts a review.
func (w *subscription) enforceDocuments() {
	c := w.calls
	switch {
	case w.Ending != "":
	case c.isBarred(w.User) || !c.library().Holds(w.User, w.Documents.Access):
		w.terminate("rejected")
	case w.review != nil && w.review.done && w.review.edition != c.library().Edition():
		w.startReview()
	}
}

func (w *subscription) reconcileDocuments(stale bool) {
	c, watch := w.calls, w.Documents
	if w.Ending != "" && w.Ending != "timeout" { // Only one that has run its time may still be told anything.
		w.notifyDocuments(nil)
		return
	}
	if w.review == nil {
		w.startReview()
	}
	if !w.review.done {
		return
	}
	changes := changesSince(watch, w.review.found)
	isDue := stale || watch.Owed || watch.InFlight || w.Ending != ""
	switch allowedAt := w.notifiedUntil - (notifyBurst-1)*notifyInterval; {
	case !isDue && w.review.edition != c.library().Edition() && (len(changes) == 0 || w.paused):
		w.paused = false
		w.startReview()
	case !isDue && len(changes) == 0:
	case !isDue && c.now < allowedAt:
		w.paused = true
		c.deadlines.Set(notifyPause{w}, allowedAt)
	default:
		w.paused = false
		w.notifyDocuments(changes)
	}
}

// notifyPause is the wait until a subscription may be told of a change again.
type notifyPause struct{ *subscription }

func (p notifyPause) expire() {
	if p.calls.legs[p.Id] != nil {
		p.calls.emit(call.Reconcile{Leg: p.Id})
	}
}

// changesSince returns what the subscriber lacks. What a NOTIFY without an answer has said may or may not be known, so that is said again.
func changesSince(watch *model.DocumentWatch, present []*model.DocumentChange) (changes []*model.DocumentChange) {
	known, unsure, etags := etagsOf(watch.Known), etagsOf(watch.Sent), etagsOf(present)
	for _, d := range slices.Concat(present, watch.Known, watch.Sent) {
		_, isUnsure := unsure[d.Path]
		if etag := etags[d.Path]; etag != known[d.Path] || isUnsure {
			changes = append(changes, &model.DocumentChange{Path: d.Path, Etag: etag, PreviousEtag: known[d.Path]})
			known[d.Path] = etag
			delete(unsure, d.Path)
		}
	}
	return changes
}

func etagsOf(documents []*model.DocumentChange) map[string]string {
	etags := make(map[string]string, len(documents))
	for _, d := range documents {
		etags[d.Path] = d.Etag
	}
	return etags
}

// notifyDocuments sends as many changes as fit. The rest follow as soon as those are confirmed.
func (w *subscription) notifyDocuments(changes []*model.DocumentChange) {
	c, watch := w.calls, w.Documents
	fit, room := 0, maxNotified
	for ; fit < len(changes) && room >= len(changes[fit].Path)+etagsSize; fit++ {
		room -= len(changes[fit].Path) + etagsSize
	}
	if !watch.Owed {
		w.notifiedUntil = max(w.notifiedUntil, c.now) + notifyInterval
	}
	watch.Sent, watch.Owed, watch.InFlight = changes[:fit], fit < len(changes), true
	w.Version++
	w.Ended = w.Ending != ""
	c.journal.Put(w.Subscription)
	root := cmp.Or(c.env.System().HandsetSettings().Url, watch.Access.Url) + document.Root
	content := &model.Content{Body: &model.Body{Others: []*model.Part{body.XCAPDiff(root, watch.Sent)}}}
	left := max(0, w.ExpiresAt-c.now+model.Second-1) / model.Second
	c.emit(call.Notify{Leg: w.Id, Content: content, Expires: uint32(left), Ending: w.Ending})
}

func (w *subscription) documentsConfirmed() {
	watch := w.Documents
	sent := etagsOf(watch.Sent)
	watch.Known = slices.DeleteFunc(watch.Known, func(d *model.DocumentChange) bool {
		_, isReplaced := sent[d.Path]
		return isReplaced
	})
	for _, d := range watch.Sent {
		if d.Etag != "" {
			watch.Known = append(watch.Known, &model.DocumentChange{Path: d.Path, Etag: d.Etag})
		}
	}
	watch.Sent, watch.InFlight = nil, false
	w.calls.journal.Put(w.Subscription)
}
