package sip

import (
	"slices"
	"time"

	"holdfast/internal/model"
)

// Messages in a dialog, and CANCELs, carry no credentials. The edge says what it knows
// of the sender, and the shard decides whether that is the dialog's peer.

// vouch notes the standing of a message's sender.
func (e *Edge) vouch(r *received) {
	r.Standing = model.Standing_STRANGER
	if r.Flow.Core || r.Flow.Partner != "" {
		r.Standing = model.Standing_VOUCHED
		return
	}
	sender := r.From
	if r.Status != 0 {
		sender = r.To
	}
	directory, identity := e.cfg.Directory, identityIn(sender)
	user := directory.Holder(identity, time.Now().UnixMilli())
	if slices.ContainsFunc(directory.Registration(user).GetBindings(), func(b *model.Binding) bool {
		return b.Flow.Remote == r.Flow.Remote && b.Flow.Transport() == r.Flow.Transport() && passwordHolds(b, directory.UserByIdentity(identity))
	}) {
		r.Standing, r.Registrant = model.Standing_VOUCHED, user
	}
}

// registeredAtHost reports whether the user whom a request claims to be from has a binding at the host that sent it.
func (e *Edge) registeredAtHost(r *received) bool {
	user := e.cfg.Directory.Holder(identityIn(r.From), time.Now().UnixMilli())
	return slices.ContainsFunc(e.cfg.Directory.Registration(user).GetBindings(), func(b *model.Binding) bool {
		return b.Flow.Host() == r.Flow.Host()
	})
}

// Disowns reports whether a message is to get 481 at once, with no commit: it is not from the
// peer of the dialog that it names, or it is a stranger's and names nothing. Whoever is vouched
// for waits for a commit instead, so that a deposed leader cannot deny a dialog that is newer than it.
func (m *Dialogs) Disowns(msg *model.Message) bool {
	if msg.Standing == model.Standing_UNQUESTIONED || msg.Status == 0 && m.transactions[msg.Transaction] != nil {
		return false // A transaction's ID covers the host that sent it.
	}
	d := m.dialogs[msg.Leg]
	if d == nil || d.CallId != msg.CallId {
		return msg.Standing == model.Standing_STRANGER
	}
	switch from := msg.Flow; {
	case d.Flow.Partner != "" || from.Partner != "":
		return d.Flow.Partner != from.Partner
	case msg.Registrant != "" && msg.Registrant == d.User, from.Core && d.Flow.Core:
		return false
	case d.Flow.Core && d.Established && len(d.Route) == 0: // The core has stepped out, and only the tags are left to go by.
		return false
	default:
		return from.Host() != d.Flow.Host() || d.Flow.Secure() && !from.Secure()
	}
}
