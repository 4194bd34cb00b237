// Package digest is SIP's digest authentication (RFC 3261 22, RFC 8760): challenges, the
// check of credentials, protection from replay, and the lock-out after wrong passwords.
package digest

import (
	"crypto/hmac"
	"crypto/md5"
	"crypto/rand"
	"crypto/sha256"
	"crypto/subtle"
	"encoding/binary"
	"encoding/hex"
	"hash"
	"hash/maphash"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"time"

	"holdfast/internal/model"
	"holdfast/sip/internal/dialog"
	"holdfast/sip/internal/limit"
	"holdfast/sip/internal/wire"
)

// A nonce is a time, random bytes, and a MAC over those and the client's host.
// So a challenge stores nothing, and every node can check the answer.
const (
	nonceLife = 5 * time.Minute
	nonceSeed = 16
	nonceMAC  = 16
)

// Authenticator checks the credentials of requests. It is safe for concurrent use.
type Authenticator struct {
	macs sync.Pool // Of hash.Hash, with the nonces' key. To key one costs more than to sign with it.
	seed maphash.Seed

	mu   sync.Mutex
	used limit.TTLMap[uint64, use] // By user, nonce and count.

	failuresMu sync.Mutex
	failures   limit.TTLMap[uint64, failures] // By source and claimed identity.
}

// use is the one request that a nonce and count have let in.
type use struct {
	request uint64
	at      int64
}

// New returns an Authenticator. Those with the same secret accept each other's nonces.
func New(secret []byte) *Authenticator {
	mac := hmac.New(sha256.New, secret)
	mac.Write([]byte("holdfast digest nonce"))
	key := mac.Sum(nil)
	a := &Authenticator{seed: maphash.MakeSeed()}
	a.macs.New = func() any { return hmac.New(sha256.New, key) }
	a.used.Life = 2 * nonceLife // A nonce from a node whose clock is ahead can be good for twice its life.
	a.failures.Life = LockTime
	return a
}

// credentials is an Authorization header.
type credentials struct{ username, realm, nonce, uri, response, algorithm, qop, count, cnonce string }

// Policy is what one request is challenged with, and may answer with.
type Policy struct {
	Realm string
	// Offered and Accepted name algorithms. The first that is offered is the preferred one (RFC 8760 2.3).
	Offered, Accepted []string
}

// errWrongPassword is the only refusal that counts towards a lock-out. The others are decided before any password is tried.
var errWrongPassword = &wire.StatusError{Status: 403, Cause: "wrong user name or password"}

// IsWrongPassword reports whether a refusal says no more than that the credentials do not fit.
func IsWrongPassword(refusal *wire.StatusError) bool { return refusal == errWrongPassword }

// Verify returns nil if the request proves the user's password, and else a challenge or a 403.
// An unknown user, which is nil, gets the answer to a wrong password, so that nobody can list the users.
func (a *Authenticator) Verify(r *wire.Parsed, policy Policy, user *model.User, now time.Time) *wire.StatusError {
	c, found := credentialsFor(r, policy.Realm)
	if !found {
		return a.challenge(r, policy, now, false)
	}
	issued, ours := a.checkNonce(c.nonce, r.Flow.Host())
	switch {
	case !ours:
		return a.challenge(r, policy, now, false)
	case !slices.Contains(policy.Accepted, c.algorithm):
		return &wire.StatusError{Status: 403, Cause: "the digest's algorithm must be " + strings.Join(policy.Accepted, " or ")}
	case !strings.EqualFold(c.qop, "auth"):
		// Without qop the response does not cover the count, so it could be replayed under new counts (RFC 8760 2.6).
		return &wire.StatusError{Status: 403, Cause: "the digest must have qop=auth, as the challenge asks"}
	case c.count == "" || c.cnonce == "":
		return &wire.StatusError{Status: 403, Cause: "a digest with qop=auth must have nc and cnonce"}
	case !c.proves(user, r.Method):
		return errWrongPassword
	case now.Sub(issued).Abs() > nonceLife, !a.useCount(c, r, now):
		return a.challenge(r, policy, now, true)
	}
	return nil
}

func (a *Authenticator) challenge(r *wire.Parsed, policy Policy, now time.Time, stale bool) *wire.StatusError {
	challenge, name := &wire.StatusError{Status: 407}, "Proxy-Authenticate"
	if r.Method == wire.REGISTER {
		challenge.Status, name = 401, "WWW-Authenticate"
	}
	seed := make([]byte, nonceSeed)
	binary.BigEndian.PutUint64(seed, uint64(now.Unix()))
	rand.Read(seed[8:])
	value := `Digest realm="` + policy.Realm + `", nonce="` + hex.EncodeToString(a.signNonce(seed, r.Flow.Host())) + `", qop="auth"`
	if stale {
		value += ", stale=true"
	}
	for _, algorithm := range policy.Offered {
		challenge.Headers = challenge.Headers.Add(name, value, ", algorithm=", algorithm)
	}
	return challenge
}

func (a *Authenticator) signNonce(seed []byte, host netip.Addr) []byte {
	mac := a.macs.Get().(hash.Hash)
	defer a.macs.Put(mac)
	mac.Reset()
	mac.Write(seed)
	mac.Write(host.AsSlice())
	return mac.Sum(append(make([]byte, 0, nonceSeed+sha256.Size), seed...))[:nonceSeed+nonceMAC]
}

func (a *Authenticator) checkNonce(nonce string, host netip.Addr) (issued time.Time, ours bool) {
	raw, err := hex.DecodeString(nonce)
	if err != nil || len(raw) != nonceSeed+nonceMAC || !hmac.Equal(raw, a.signNonce(raw[:nonceSeed], host)) {
		return time.Time{}, false
	}
	return time.Unix(int64(binary.BigEndian.Uint64(raw)), 0), true
}

// useCount lets each count of a nonce serve one request, and that request's retransmissions.
func (a *Authenticator) useCount(c credentials, r *wire.Parsed, now time.Time) bool {
	key := maphash.Comparable(a.seed, [...]string{c.username, c.nonce, c.count})
	request := r.Transaction ^ maphash.Bytes(a.seed, r.RawBody) ^
		maphash.Comparable(a.seed, [...]string{r.Flow.Remote, r.RequestURI.User, r.Header("contact"), r.Header("expires")})
	a.mu.Lock()
	defer a.mu.Unlock()
	if first, seen := a.used.Get(key); seen {
		return first.request == request && now.UnixMilli()-first.at <= dialog.TransactionTimeout
	}
	a.used.Put(key, use{request, now.UnixMilli()}, now)
	return true
}

// AnswersChallenge reports whether a request claims to be the first to use a nonce. It does not check that claim.
func AnswersChallenge(r *wire.Parsed, realm string) bool {
	const first = "00000001"
	if !slices.ContainsFunc(r.Headers, func(h wire.Header) bool { return isAuthorization(h) && strings.Contains(h.Value, first) }) {
		return false // In an overload this is asked of every request, so most are spared the parse.
	}
	c, _ := credentialsFor(r, realm)
	return c.count == first
}

// NamesSHA256 reports whether a request has an Authorization header for SHA-256, even one with no response in it.
func NamesSHA256(r *wire.Parsed) bool {
	return slices.ContainsFunc(r.Headers, func(h wire.Header) bool {
		return isAuthorization(h) && strings.Contains(strings.ToUpper(h.Value), model.SHA256)
	})
}

func isAuthorization(h wire.Header) bool {
	return h.Name == "authorization" || h.Name == "proxy-authorization"
}

func credentialsFor(r *wire.Parsed, realm string) (credentials, bool) {
	for _, h := range r.Headers {
		if !isAuthorization(h) {
			continue
		}
		scheme, params, _ := strings.Cut(h.Value, " ")
		if c := parseCredentials(params); strings.EqualFold(scheme, "Digest") && c.realm == realm && c.response != "" {
			return c, true
		}
	}
	return credentials{}, false
}

func parseCredentials(params string) (c credentials) {
	c.algorithm = model.MD5 // RFC 7616 3.3
	for piece := range wire.Split(params, ',') {
		name, value, _ := strings.Cut(piece, "=")
		value = wire.Unquote(strings.TrimSpace(value))
		switch strings.ToLower(strings.TrimSpace(name)) {
		case "username":
			c.username = value
		case "realm":
			c.realm = value
		case "nonce":
			c.nonce = value
		case "uri":
			c.uri = value
		case "response":
			c.response = strings.ToLower(value)
		case "algorithm":
			c.algorithm = strings.ToUpper(value)
		case "qop":
			c.qop = value
		case "nc":
			c.count = value
		case "cnonce":
			c.cnonce = value
		}
	}
	return c
}

// proves checks the response (RFC 7616 3.4.1).
func (c credentials) proves(user *model.User, method string) bool {
	i := slices.IndexFunc(user.GetCredentials(), func(s *model.Credential) bool { return s.Username == c.username })
	if i < 0 {
		return false
	}
	var secret []byte
	var hash func(string) string
	switch c.algorithm {
	case model.MD5:
		secret = user.Credentials[i].Md5
		hash = func(s string) string { sum := md5.Sum([]byte(s)); return hex.EncodeToString(sum[:]) }
	case model.SHA256:
		secret = user.Credentials[i].Sha256
		hash = func(s string) string { sum := sha256.Sum256([]byte(s)); return hex.EncodeToString(sum[:]) }
	}
	if len(secret) == 0 {
		return false
	}
	want := hash(strings.Join([]string{hex.EncodeToString(secret), c.nonce, c.count, c.cnonce, c.qop, hash(method + ":" + c.uri)}, ":"))
	return subtle.ConstantTimeCompare([]byte(want), []byte(c.response)) == 1
}
