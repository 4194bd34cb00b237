package digest

import (
	"fmt"
	"hash/maphash"
	"net/netip"
	"time"

	"holdfast/internal/model"
	"holdfast/sip/internal/limit"
	"holdfast/sip/internal/wire"
)

const (
	// MaxFailures is how many wrong passwords, each within LockTime of the last, lock an identity out at one source.
	MaxFailures = 10
	// LockTime is how long a lock-out lasts.
	LockTime = 2 * time.Minute
)

type failures struct {
	count int
	at    time.Time
	last  uint64 // The hash of the last credentials, so that a retransmission does not count again.
}

// VerifyWithLockout is Verify with a lock-out for the claimed identity at the request's source.
// locked reports that this request began one.
// A failure counts only under a nonce that was sent to that host, so nobody can lock a source out by forging its address.
func (a *Authenticator) VerifyWithLockout(
	r *wire.Parsed, identity string, policy Policy, user *model.User, now time.Time,
) (locked bool, err *wire.StatusError) {
	type claim struct {
		source   netip.Addr
		identity string
	}
	key := maphash.Comparable(a.seed, claim{limit.SourcePrefix(r.Flow.Host()), identity})
	a.failuresMu.Lock()
	defer a.failuresMu.Unlock() // It is held throughout, so that guesses made in parallel are all counted.
	past, _ := a.failures.Get(key)
	left := LockTime - now.Sub(past.at)
	if left <= 0 {
		past = failures{}
	}
	if past.count >= MaxFailures {
		return false, &wire.StatusError{
			Status:  403,
			Cause:   fmt.Sprintf("this identity is locked out at this address after %d wrong passwords", MaxFailures),
			Headers: wire.HeaderBuf{}.Add("Retry-After", wire.Number(uint32(left/time.Second)+1)),
		}
	}
	err = a.Verify(r, policy, user, now)
	if err != errWrongPassword {
		return false, err
	}
	c, _ := credentialsFor(r, policy.Realm)
	attempt := maphash.Comparable(a.seed, c)
	if attempt == past.last {
		return false, err
	}
	a.failures.Put(key, failures{past.count + 1, now, attempt}, now)
	return past.count+1 == MaxFailures, err
}
