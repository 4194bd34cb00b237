package management

import (
	"bytes"
	"cmp"
	"context"
	"crypto/rand"
	"crypto/sha256"
	"encoding/base64"
	"encoding/binary"
	"errors"
	"fmt"
	"html/template"
	"net/http"
	"net/url"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"holdfast/internal/auth/token"
	"holdfast/internal/codec/uri"
	"holdfast/internal/model"
)

// The authorization endpoint (OpenID Connect Core 3.1.2, TS 33.180 B.4.2.2), for a public client with PKCE (RFC 7636).

const (
	codeLifetime = 60 * model.Second
	// These are in bytes. A login stores the nonce.
	maxNonce, maxState = 256, 1024
)

var s256Challenge = regexp.MustCompile(`^[\w-]{43}$`)

// oauthError is a refusal in the words of RFC 6749 4.1.2.1 and 5.2.
type oauthError struct {
	Code        string `json:"error"`
	Description string `json:"error_description"`
}

func (e *oauthError) Error() string { return e.Description }

// checkSingle refuses a parameter that is repeated (RFC 6749 3.1).
func checkSingle(params url.Values) *oauthError {
	for _, values := range params {
		if len(values) > 1 {
			return &oauthError{"invalid_request", "a parameter is given more than once"}
		}
	}
	return nil
}

// checkRedirection returns why nothing may be sent to a request's redirect_uri, not even an error (RFC 6749 4.1.2.1).
func checkRedirection(params url.Values, settings *model.HandsetSettings) error {
	switch client := settings.Client(params.Get("client_id")); {
	case client == nil:
		return errors.New("the client_id is not among settings.handsets.clients")
	case !slices.Contains(client.RedirectUris, params.Get("redirect_uri")):
		return errors.New("the redirect_uri is not among the redirect_uris of this client in settings.handsets.clients")
	case len(params.Get("state")) > maxState:
		return fmt.Errorf("state is longer than %d bytes", maxState)
	}
	return nil
}

func checkAuthorization(params url.Values) *oauthError {
	switch {
	case params.Get("response_type") != "code":
		return &oauthError{"unsupported_response_type", "response_type must be code"}
	case params.Get("code_challenge_method") != "S256" || !s256Challenge.MatchString(params.Get("code_challenge")):
		return &oauthError{"invalid_request", "a code_challenge of 43 characters is needed, with the code_challenge_method S256"}
	case token.ParseScopes(params.Get("scope")) == 0:
		return &oauthError{"invalid_scope", "scope has none that this system knows"}
	case len(params.Get("nonce")) > maxNonce:
		return &oauthError{"invalid_request", fmt.Sprintf("nonce is longer than %d bytes", maxNonce)}
	case slices.Contains(strings.Fields(params.Get("prompt")), "none"):
		return &oauthError{"login_required", "every login needs the password"}
	}
	return checkSingle(params)
}

// admitAuthorization reports false if it has refused the request.
func (x *exchange) admitAuthorization(params url.Values) bool {
	x.w.Header().Set("Cache-Control", "no-store")
	if err := checkRedirection(params, x.system.HandsetSettings()); err != nil {
		x.fail(http.StatusBadRequest, err.Error())
		return false
	}
	if err := checkAuthorization(params); err != nil {
		x.redirect(params, url.Values{"error": {err.Code}, "error_description": {err.Description}})
		return false
	}
	return true
}

func (x *exchange) redirect(params, answer url.Values) {
	if params.Has("state") {
		answer.Set("state", params.Get("state"))
	}
	target, separator := params.Get("redirect_uri"), "?"
	if strings.Contains(target, "?") {
		separator = "&"
	}
	x.w.Header().Set("Location", target+separator+answer.Encode())
	x.reply(http.StatusFound, "", nil)
}

// parseForm reports false if it has refused the request.
func (x *exchange) parseForm() bool {
	err := x.ParseForm()
	if _, tooLarge := errors.AsType[*http.MaxBytesError](err); tooLarge {
		x.fail(http.StatusRequestEntityTooLarge, fmt.Sprintf("the body is larger than %d bytes", maxBody))
	} else if err != nil {
		x.replyJSON(http.StatusBadRequest, oauthError{"invalid_request", "the parameters are not in the form of a URL's query"})
	}
	return err == nil
}

func (s *Server) authorize(x *exchange) {
	if x.parseForm() && x.admitAuthorization(x.Form) {
		x.Form.Set(firstHost, x.Host)
		x.showForm(http.StatusOK, x.Form, "")
	}
}

// loginForm has no script and no hidden input, because a radio fills it in without a browser (TS 37.579-1 5.3.2).
var loginForm = template.Must(template.New("").Parse(`<!DOCTYPE html>
<html lang="en">
<head><meta charset="utf-8"/><meta name="viewport" content="width=device-width"/><title>Log in to {{.Domain}}</title></head>
<body>
<h1>Log in to {{.Domain}}</h1>
{{with .Problem}}<p role="alert">{{.}}</p>
{{end}}<form method="post" action="{{.Action}}">
<p><label>User <input type="text" name="user" autocomplete="username" autocapitalize="none"/></label></p>
<p><label>Password <input type="password" name="password" autocomplete="current-password"/></label></p>
<p><button type="submit">Log in</button></p>
</form>
</body>
</html>
`))

// keptParameters are those that the form's action carries. It has them in one word, since a radio may not undo HTML's escapes.
var keptParameters = []string{
	"response_type", "client_id", "redirect_uri", "state", "scope", "nonce", "code_challenge", "code_challenge_method", firstHost,
}

// firstHost is a parameter of ours: where the login began. The client expects that issuer, whichever node it then talks to.
const firstHost = "host"

func (x *exchange) showForm(status int, params url.Values, problem string) {
	kept := url.Values{}
	for _, name := range keptParameters {
		if params.Has(name) {
			kept.Set(name, params.Get(name))
		}
	}
	kept.Set("scope", token.ParseScopes(params.Get("scope")).String())
	action := x.base + passwordPath + "?request=" + base64.RawURLEncoding.EncodeToString([]byte(kept.Encode()))
	var page bytes.Buffer
	_ = loginForm.Execute(&page, map[string]string{"Domain": x.system.Domain, "Action": action, "Problem": problem}) // A Buffer takes all.
	x.w.Header().Set("Content-Security-Policy", "default-src 'none'; frame-ancestors 'none'")
	x.w.Header().Set("Referrer-Policy", "no-referrer")
	x.reply(status, "text/html; charset=utf-8", page.Bytes())
}

// The causes that an operator is shown. The form tells none from another, so that it betrays no user's name.
var (
	errWrongPassword = errors.New("the password is wrong")
	errNoPassword    = errors.New("the user has no password")
	errDisabled      = errors.New("the user is disabled")
	errLockedOut     = errors.New("this user is locked out at this address after too many wrong passwords")
	errNoQuorum      = errors.New("the login cannot be stored: the directory has no quorum, or is too slow")
)

const refusedLogin = "The user or the password is wrong, or the user is disabled."

// checkLogin takes the form. The request in its action is not trusted, and is checked again.
func (s *Server) checkLogin(x *exchange) {
	query, _ := base64.RawURLEncoding.DecodeString(x.URL.Query().Get("request")) // What is damaged is refused for what it then lacks.
	params, _ := url.ParseQuery(string(query))
	if !x.parseForm() || !x.admitAuthorization(params) {
		return
	}
	identity, user := s.userNamed(x.system, x.PostForm.Get("user"))
	right, lockedFor := s.CheckPassword(identity, user, x.PostForm.Get("password"), x.source)
	refuse := func(status int, problem string, cause error) {
		x.showForm(status, params, problem)
		s.noteAnswer(x, user.GetId(), model.HandsetStep_PASSWORD, cause)
	}
	switch {
	case lockedFor > 0:
		x.w.Header().Set("Retry-After", strconv.Itoa(int(lockedFor.Seconds())+1))
		refuse(http.StatusTooManyRequests, "There have been too many wrong passwords. Try again in two minutes.", errLockedOut)
	case len(user.GetCredentials()) == 0:
		refuse(http.StatusForbidden, refusedLogin, errNoPassword)
	case !right:
		refuse(http.StatusForbidden, refusedLogin, errWrongPassword)
	case user.Disabled:
		s.auditDisabled(x, user)
		refuse(http.StatusForbidden, refusedLogin, errDisabled)
	default:
		s.grant(x, params, user)
	}
}

// userNamed takes an MCPTT ID or a public identity, whole or as a bare name. It returns the identity that lock-outs count for.
func (s *Server) userNamed(system *model.System, name string) (identity string, _ *model.User) {
	id, _ := uri.Within(system.Domain, name) // What is no identity is nobody's.
	user := cmp.Or(s.Directory.User(id), s.Directory.UserByIdentity(id))
	return cmp.Or(user.GetPublicIdentity(), id), user
}

func (s *Server) grant(x *exchange, params url.Values, user *model.User) {
	now := time.Now().UnixMilli()
	code, hash := newSecret(user.Id)
	login := &model.Login{
		// A hash is as unpredictable as its secret. The lowest bit keeps the ID from being 0.
		Id: binary.BigEndian.Uint64(hash) | 1, Sha256: hash, CreatedAt: now, ExpiresAt: now + codeLifetime,
		ClientId: params.Get("client_id"), Scopes: uint32(token.ParseScopes(params.Get("scope"))),
		Issuer: s.baseURL(x.system, params.Get(firstHost)),
		Code:   &model.PendingCode{RedirectUri: params.Get("redirect_uri"), Challenge: params.Get("code_challenge"), Nonce: params.Get("nonce")},
	}
	ctx, cancel := context.WithTimeout(x.Context(), directoryTimeout)
	defer cancel()
	var cause error
	switch added, err := s.Directory.AddLogin(ctx, user, login); {
	case err != nil:
		cause = errNoQuorum
		x.fail(http.StatusServiceUnavailable, cause.Error())
	case !added:
		cause = errWrongPassword
		x.showForm(http.StatusForbidden, params, refusedLogin)
	default:
		x.redirect(params, url.Values{"code": {code}})
	}
	s.noteAnswer(x, user.Id, model.HandsetStep_PASSWORD, cause)
}

// newSecret returns a code or a refresh token, and the hash that is stored. It begins with its user's ID, which finds the record.
func newSecret(user string) (text string, hash []byte) {
	text = base64.RawURLEncoding.EncodeToString([]byte(user)) + "." + rand.Text()
	return text, hashOf(text)
}

func hashOf(secret string) []byte {
	hash := sha256.Sum256([]byte(secret))
	return hash[:]
}

// auditDisabled records what may be a stolen radio. Other refusals are not audited, since anybody can cause them.
// It does not wait for the commit, which would show that the password is right.
func (s *Server) auditDisabled(x *exchange, user *model.User) {
	if !s.limits.refusalAudits.Allow() {
		return
	}
	e := &model.AuditEvent{Kind: model.AuditEvent_LOGIN_REFUSED, User: user.Id, Detail: "the user is disabled; from " + x.source.String()}
	go func() {
		ctx, cancel := context.WithTimeout(context.Background(), directoryTimeout)
		defer cancel()
		if err := s.Directory.Audit(ctx, e); err != nil {
			s.Logger.Warn("a refused login cannot be audited", "user", user.Id, "error", err)
		}
	}()
}
