package limit

import (
	"hash/maphash"
	"time"
)

// UserRate is for one user's requests outside a dialog.
var UserRate = Rate{50, 200}

// Users limits what each authenticated user may ask for. It is safe for concurrent use.
type Users struct {
	seed     maphash.Seed
	accounts buckets
}

// NewUsers returns limits of which nothing is used yet.
func NewUsers() *Users { return &Users{seed: maphash.MakeSeed()} }

// Allow counts a request, and reports whether it is within the limit.
// Urgent requests are counted apart, so that a user whose radio floods can still raise an emergency.
func (u *Users) Allow(user string, urgent bool, now time.Time) bool {
	type account struct {
		user   string
		urgent bool
	}
	return u.accounts.take(maphash.Comparable(u.seed, account{user, urgent}), UserRate, 1, now)
}
