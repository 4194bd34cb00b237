package management

import (
	"bytes"
	"cmp"
	"context"
	"encoding/base64"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"

	"golang.org/x/oauth2"

	"holdfast/internal/auth/token"
	"holdfast/internal/model"
)

// The token endpoint (RFC 6749 4.1.3 and 6, TS 33.180 B.4.2.4 and B.5.3).

var (
	errBadCode    = &oauthError{"invalid_grant", "the code is unknown, has expired, or has been used"}
	errBadRefresh = &oauthError{"invalid_grant", "the refresh token is unknown, or its login has ended"}
	// errAnswered says that a limit has refused the request already.
	errAnswered = errors.New("the node was too busy")
)

// tokens is the answer of RFC 6749 5.1.
type tokens struct {
	AccessToken  string `json:"access_token"`
	IDToken      string `json:"id_token,omitempty"`
	RefreshToken string `json:"refresh_token"`
	TokenType    string `json:"token_type"`
	ExpiresIn    int64  `json:"expires_in"`
	Scope        string `json:"scope"`
}

func (s *Server) issueTokens(x *exchange) {
	x.w.Header().Set("Cache-Control", "no-store")
	x.w.Header().Set("Pragma", "no-cache")
	if !x.parseForm() {
		return
	}
	var answer tokens
	var user string
	var err error
	switch grant, repeated := x.PostForm.Get("grant_type"), checkSingle(x.PostForm); {
	case repeated != nil:
		err = repeated
	case grant == "authorization_code":
		user = userIn(x.PostForm.Get("code"))
		answer, err = s.redeem(x, user)
	case grant == "refresh_token":
		user = userIn(x.PostForm.Get("refresh_token"))
		answer, err = s.refresh(x, user)
	default:
		err = &oauthError{"unsupported_grant_type", "grant_type must be authorization_code or refresh_token"}
	}
	switch refusal, isRefusal := errors.AsType[*oauthError](err); {
	case err == nil:
		x.replyJSON(http.StatusOK, answer)
	case isRefusal:
		x.replyJSON(http.StatusBadRequest, refusal)
	case !errors.Is(err, errAnswered):
		x.fail(http.StatusServiceUnavailable, err.Error())
	}
	s.noteAnswer(x, user, model.HandsetStep_TOKENS, err)
}

// userIn returns whose code or refresh token a text claims to be.
func userIn(secret string) string {
	encoded, _, _ := strings.Cut(secret, ".")
	user, _ := base64.RawURLEncoding.DecodeString(encoded) // What is damaged is nobody's.
	return string(user)
}

// clientID may also come as a user name with no password, where a library does not know that the client is public.
func (x *exchange) clientID() string {
	name, _, _ := x.BasicAuth()
	name, _ = url.QueryUnescape(name) // RFC 6749 2.3.1
	return cmp.Or(x.PostForm.Get("client_id"), name)
}

// findLogin returns nil if no login that has yet to expire has the secret.
func (s *Server) findLogin(ctx context.Context, user, secret string) (*model.Login, error) {
	find := func() *model.Login {
		logins, hash, now := s.Directory.Account(user).GetLogins(), hashOf(secret), time.Now().UnixMilli()
		if i := slices.IndexFunc(logins, func(l *model.Login) bool { return bytes.Equal(l.Sha256, hash) && now < l.ExpiresAt }); i >= 0 {
			return logins[i]
		}
		return nil
	}
	if login := find(); login != nil {
		return login, nil
	}
	if s.catchUp(ctx) != nil {
		return nil, errors.New("the login cannot be looked up: the directory has no quorum, or is too slow")
	}
	return find(), nil
}

// redeem leaves the first tokens alone when a code comes again. Only its own client has the verifier, and may repeat a slow request.
func (s *Server) redeem(x *exchange, user string) (tokens, error) {
	login, err := s.findLogin(x.Context(), user, x.PostForm.Get("code"))
	switch {
	case err != nil:
		return tokens{}, err
	case login.GetCode() == nil:
		return tokens{}, errBadCode
	case x.clientID() != login.ClientId || x.PostForm.Get("redirect_uri") != login.Code.RedirectUri:
		return tokens{}, &oauthError{"invalid_grant", "the code was issued for another client_id or redirect_uri"}
	case oauth2.S256ChallengeFromVerifier(x.PostForm.Get("code_verifier")) != login.Code.Challenge:
		return tokens{}, &oauthError{"invalid_grant", "the code_verifier does not match the code_challenge"}
	case !s.spend(x, tokensCost): // This comes before the commit, so that a busy node does not use the code up.
		return tokens{}, errAnswered
	}
	refreshToken, hash := newSecret(user)
	redeemed := login.CloneVT()
	redeemed.Code, redeemed.Sha256, redeemed.ExpiresAt = nil, hash, login.CreatedAt+x.system.HandsetSettings().LoginLifetime
	event := &model.AuditEvent{Kind: model.AuditEvent_LOGGED_IN, User: user, Detail: fmt.Sprintf("with %s from %s", login.ClientId, x.source)}
	ctx, cancel := context.WithTimeout(x.Context(), directoryTimeout)
	defer cancel()
	switch done, err := s.Directory.RedeemCode(ctx, user, redeemed, event); {
	case err != nil:
		return tokens{}, errNoQuorum
	case !done:
		return tokens{}, errBadCode
	}
	return s.signTokens(x, user, redeemed, refreshToken, login.Code.Nonce)
}

// refresh keeps the refresh token, and so writes nothing. A radio then stays logged in if an answer is lost, or the quorum is.
func (s *Server) refresh(x *exchange, user string) (tokens, error) {
	refreshToken := x.PostForm.Get("refresh_token")
	login, err := s.findLogin(x.Context(), user, refreshToken)
	asked := token.ParseScopes(x.PostForm.Get("scope"))
	switch {
	case err != nil:
		return tokens{}, err
	case login == nil || login.Code != nil:
		return tokens{}, errBadRefresh
	case cmp.Or(x.clientID(), login.ClientId) != login.ClientId:
		return tokens{}, &oauthError{"invalid_grant", "the refresh token was issued for another client_id"}
	case x.system.HandsetSettings().Client(login.ClientId) == nil:
		return tokens{}, &oauthError{"invalid_client", "the client_id is no longer among settings.handsets.clients"}
	case asked&^token.Scopes(login.Scopes) != 0:
		return tokens{}, &oauthError{"invalid_scope", "scope has more than the login was given"}
	case !s.spend(x, tokensCost):
		return tokens{}, errAnswered
	}
	narrowed := login.CloneVT()
	narrowed.Scopes = cmp.Or(uint32(asked), login.Scopes)
	return s.signTokens(x, user, narrowed, refreshToken, "")
}

func (s *Server) signTokens(x *exchange, user string, login *model.Login, refreshToken, nonce string) (tokens, error) {
	ring, err := s.keyring()
	if err != nil {
		return tokens{}, err
	}
	now, scopes := time.Now().UnixMilli(), token.Scopes(login.Scopes)
	common := claims{
		Issuer: login.Issuer, Subject: s.Directory.Account(user).GetSubject(), Audience: login.ClientId, User: user,
		IssuedAt: now / model.Second, Expires: min(now+x.system.HandsetSettings().TokenLifetime, login.ExpiresAt) / model.Second,
	}
	access, identity := common, common
	access.ClientID, access.Scope, access.Login = login.ClientId, scopes.String(), strconv.FormatUint(login.Id, 16)
	identity.AuthTime, identity.ACR, identity.Nonce = login.CreatedAt/model.Second, passwordACR, nonce

	answer := tokens{RefreshToken: refreshToken, TokenType: "Bearer", ExpiresIn: common.Expires - common.IssuedAt, Scope: access.Scope}
	answer.AccessToken, err = ring.sign(access)
	if err == nil && scopes.Has(token.OpenID) {
		answer.IDToken, err = ring.sign(identity)
	}
	return answer, err
}
