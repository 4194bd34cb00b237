package management

import (
	"cmp"
	"context"
	"crypto/sha256"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"net/netip"
	"strconv"
	"time"

	"github.com/go-jose/go-jose/v4"

	"holdfast/internal/auth/token"
	"holdfast/internal/codec/uri"
	"holdfast/internal/directory/document"
	"holdfast/internal/model"
)

// passwordACR is the one way to log in (TS 33.180 B.4.2.2).
const passwordACR = "3gpp:acr:password"

// claims are those of both tokens (TS 33.180 B.2). The MCOP handset reads mcptt_id from the access token.
type claims struct {
	Issuer   string `json:"iss"`
	Subject  string `json:"sub"`
	Audience string `json:"aud"`
	Expires  int64  `json:"exp"`
	IssuedAt int64  `json:"iat"`
	User     string `json:"mcptt_id"`

	// Only an ID token has these.
	AuthTime int64  `json:"auth_time,omitempty"`
	ACR      string `json:"acr,omitempty"`
	Nonce    string `json:"nonce,omitempty"`

	// Only an access token has these.
	ClientID string `json:"client_id,omitempty"`
	Scope    string `json:"scope,omitempty"`
	Login    string `json:"sid,omitempty"`
}

func (r *keyring) sign(c claims) (string, error) {
	payload, _ := json.Marshal(c) // It has only strings and numbers.
	signed, err := r.signer.Sign(payload)
	if err != nil {
		return "", err
	}
	return signed.CompactSerialize()
}

// Why a token is refused. None repeats the token.
var (
	errNoToken    = errors.New("the request has no access token")
	errNotOurs    = errors.New("the access token is not one that this system has signed")
	errUnknownKey = errors.New("the access token is signed with a key that this system does not have, or has revoked")
	errIDToken    = errors.New("the token is an ID token, and not an access token")
	errExpired    = errors.New("the access token has expired")
	errLoginEnded = errors.New("the login has ended: the password has changed, the user was disabled, or it has logged in too often since")
	errBarred     = errors.New("the token's user is disabled or unknown")
	errNoService  = errors.New("the access token lacks the scope 3gpp:mc:ptt_service")
)

// bearer is whom a token stands for. With an error, only User may be set, if the token's signature is good.
type bearer struct {
	token.Access
	login  uint64 // 0 for an outside issuer's token.
	issuer string // Likewise empty.
}

// check judges an access token of whichever issuer the system has.
func (s *Server) check(ctx context.Context, text string, wanted token.Scopes) (b bearer, err error) {
	switch issuer := s.Directory.System().GetIssuer(); {
	case text == "":
		return b, errNoToken
	case issuer != nil:
		b.Access, err = s.outside.Check(ctx, issuer, text, wanted)
		b.User, _ = uri.Canonical(b.User) // What is no identity is nobody's.
	default:
		b, err = s.checkOwn(text)
		if errors.Is(err, errUnknownKey) || errors.Is(err, errLoginEnded) {
			if err := s.catchUp(ctx); err != nil {
				return b, fmt.Errorf("%w: %w", token.ErrUnreachable, err)
			}
			b, err = s.checkOwn(text)
		}
	}
	if user := s.Directory.User(b.User); err == nil && (user == nil || user.Disabled) {
		return b, errBarred
	}
	return b, err
}

func (s *Server) checkOwn(text string) (b bearer, _ error) {
	ring, err := s.keyring()
	if err != nil {
		return b, err
	}
	c, err := ring.verify(text)
	if err != nil {
		return b, err
	}
	b = bearer{Access: token.Access{User: c.User, Scopes: token.ParseScopes(c.Scope)}, issuer: c.Issuer}
	b.login, err = strconv.ParseUint(c.Login, 16, 64)
	switch {
	case err != nil:
		return b, errIDToken
	case time.Now().Unix() >= c.Expires:
		return b, errExpired
	case s.Directory.Account(c.User).Login(b.login) == nil:
		return b, errLoginEnded
	}
	return b, nil
}

type verifiedToken struct {
	sha256 [sha256.Size]byte
	claims
}

// verify may go on accepting a token whose key has been retired too long ago. By then the token has expired.
func (r *keyring) verify(text string) (claims, error) {
	hash := sha256.Sum256([]byte(text))
	slot := &r.verified[int(binary.BigEndian.Uint16(hash[:]))%len(r.verified)]
	if known := slot.Load(); known != nil && known.sha256 == hash {
		return known.claims, nil
	}
	c, err := r.checkSignature(text)
	if err == nil {
		slot.Store(&verifiedToken{hash, c})
	}
	return c, err
}

func (r *keyring) checkSignature(text string) (c claims, _ error) {
	signed, err := jose.ParseSignedCompact(text, []jose.SignatureAlgorithm{jose.RS256})
	if err != nil {
		return c, errNotOurs
	}
	set := r.verifying()
	keys := set.Key(signed.Signatures[0].Header.KeyID)
	if len(keys) == 0 {
		return c, errUnknownKey
	}
	payload, err := signed.Verify(keys[0])
	if err != nil || json.Unmarshal(payload, &c) != nil {
		return claims{}, errNotOurs
	}
	return c, nil
}

func (b bearer) documentAccess() *model.DocumentAccess {
	return &model.DocumentAccess{Configuration: b.Scopes.Has(token.Configuration), Groups: b.Scopes.Has(token.Groups), Login: b.login}
}

// Authorise returns the user whom a token lets use the MCPTT service (TS 24.379 7.3.2).
// An outside issuer need not know the standard's scopes, so only a token of our own must have the service's.
// If the token shows no user, its refusal is a step of the sender, who is the radio's user so far.
func (s *Server) Authorise(ctx context.Context, accessToken, sender string, source netip.Addr) (user string, _ error) {
	b, err := s.check(ctx, accessToken, token.Service)
	if err == nil && b.login != 0 && !b.Scopes.Has(token.Service) {
		err = errNoService
	}
	s.note(cmp.Or(b.User, sender), model.HandsetStep_SERVICE_AUTHORISATION, source, err)
	if err != nil {
		return "", err
	}
	return b.User, nil
}

// Subscribe returns the user whom a token lets subscribe to at least one of the entries.
func (s *Server) Subscribe(
	ctx context.Context, accessToken, sender string, source netip.Addr, entries []string,
) (user string, access *model.DocumentAccess, _ error) {
	b, err := s.check(ctx, accessToken, token.Configuration|token.Groups)
	if err == nil {
		access = b.documentAccess()
		access.Url = cmp.Or(b.issuer, s.ownURL())
		_, err = s.Directory.Documents().Admit(b.User, access, entries)
	}
	step := model.HandsetStep_SUBSCRIPTION
	if errors.Is(err, document.ErrNoKeys) {
		step = model.HandsetStep_KEY_MANAGEMENT
	}
	s.note(cmp.Or(b.User, sender), step, source, err)
	return b.User, access, err
}
