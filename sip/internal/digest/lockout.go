package digest

import (
	"crypto/md5"
	"crypto/sha256"
	"crypto/subtle"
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
	a.failuresMu.Lock()
	defer a.failuresMu.Unlock() // It is held throughout, so that guesses made in parallel are all counted.
	key, past, left := a.failuresOf(identity, r.Flow.Host(), now)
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

// failuresOf returns those that still count, and for how much longer. failuresMu must be held.
func (a *Authenticator) failuresOf(identity string, source netip.Addr, now time.Time) (key uint64, past failures, left time.Duration) {
	type claim struct {
		source   netip.Addr
		identity string
	}
	key = maphash.Comparable(a.seed, claim{limit.SourcePrefix(source), identity})
	past, _ = a.failures.Get(key)
	left = LockTime - now.Sub(past.at)
	if left <= 0 {
		past = failures{}
	}
	return key, past, left
}

// VerifyPassword is VerifyWithLockout for a password in the clear. lockedFor is 0 unless the source is now locked out.
func (a *Authenticator) VerifyPassword(
	identity, realm string, user *model.User, password string, source netip.Addr, now time.Time,
) (right, began bool, lockedFor time.Duration) {
	right = isPasswordOf(user, realm, password)
	a.failuresMu.Lock()
	defer a.failuresMu.Unlock()
	key, past, left := a.failuresOf(identity, source, now)
	switch {
	case past.count >= MaxFailures:
		return false, false, left
	case right:
		return true, false, 0
	}
	a.failures.Put(key, failures{count: past.count + 1, at: now}, now)
	if past.count+1 == MaxFailures {
		return false, true, LockTime
	}
	return false, false, 0
}

// isPasswordOf uses the stronger hash, if the user has both.
func isPasswordOf(user *model.User, realm, password string) bool {
	if len(user.GetCredentials()) == 0 {
		return false
	}
	c := user.Credentials[0]
	secret := []byte(c.Username + ":" + realm + ":" + password)
	if len(c.Sha256) > 0 {
		hash := sha256.Sum256(secret)
		return subtle.ConstantTimeCompare(hash[:], c.Sha256) == 1
	}
	hash := md5.Sum(secret)
	return subtle.ConstantTimeCompare(hash[:], c.Md5) == 1
}
