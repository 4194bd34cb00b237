package sip

import (
	"slices"
	"time"

	"holdfast/internal/model"
)

// Messages in a dialog, and CANCELs, carry no credentials. The edge says what it knows
// of the sender, and the shard decides whether that is the dialog's peer.

// classifySender notes how far a message's sender can be trusted.
func (e *Edge) classifySender(r *received) {
	r.Trust = model.Trust_UNAUTHENTICATED
	if r.Flow.Intermediary() {
		r.Trust = model.Trust_KNOWN_FLOW
		return
	}
	sender := r.From
	if r.Status != 0 {
		sender = r.To
	}
	directory, identity := e.cfg.Directory, e.identityIn(sender)
	user := directory.Holder(identity, time.Now().UnixMilli())
	if slices.ContainsFunc(directory.Registration(user).GetBindings(), func(b *model.Binding) bool {
		return b.Flow.Remote == r.Flow.Remote && b.Flow.Transport() == r.Flow.Transport() && passwordHolds(b, directory.UserByIdentity(identity))
	}) {
		r.Trust, r.Registrant = model.Trust_KNOWN_FLOW, user
	}
}

// registeredAtHost reports whether the user whom a request claims to be from has a binding at the host that sent it.
func (e *Edge) registeredAtHost(r *received) bool {
	user := e.cfg.Directory.Holder(e.identityIn(r.From), time.Now().UnixMilli())
	return slices.ContainsFunc(e.cfg.Directory.Registration(user).GetBindings(), func(b *model.Binding) bool {
		return b.Flow.Host() == r.Flow.Host()
	})
}
