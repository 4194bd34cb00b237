package fsm

import (
	"cmp"

	"holdfast/internal/model"
)

// A dispatcher subscribes to another user's affiliations (TS 24.379 9.2.2.2.4). Its PUBLISH replaces them all, so it must know them first.

// mayWatch reports whether a user may know another's affiliations. The right is one that only cluster version 2 can store.
func (c *Calls) mayWatch(user, other string) bool {
	view := c.view(user, model.AidControl)
	return c.env.Role(user).Allows(model.RemoteAffiliation) && view.MayCall(other) && view.User(other) != nil
}

// subject returns the user whose state is watched.
func (w *subscription) subject() string { return cmp.Or(w.Watched, w.User) }

// hasLostRight reports whether the subscriber may no longer watch the other user.
func (w *subscription) hasLostRight() bool {
	return w.Watched != "" && !w.calls.mayWatch(w.User, w.Watched)
}
