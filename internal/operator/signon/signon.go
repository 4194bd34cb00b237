// Package signon signs operators on to the console by OpenID Connect.
//
// The page asks for the provider's URL, goes there, and comes back with a code, for which it is given a token of the API.
// This file has those steps, provider.go what is said to the provider, and claims.go the role and agency that follow.
// failures.go tells the operator of what goes wrong.
package signon

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"net/url"
	"strings"
	"sync"
	"time"

	"golang.org/x/oauth2"

	"holdfast/internal/directory"
	"holdfast/internal/model"
)

// Path is where the handler belongs. All that it serves is at or below that.
const Path = "/console/sign-on"

const (
	maxBody     = 16 << 10
	stepTimeout = 20 * time.Second
	// Anybody may ask for a step, and each can hold a connection to the provider. So only so many run at once.
	maxSteps          = 64
	maxStepsOfAddress = 8
)

// request is the body of each step.
type request struct {
	// Redirect is the page's own address. The provider takes only those that are registered with it.
	Redirect string  `json:"redirect_uri"`
	Attempt  attempt `json:"attempt"`
	Code     string  `json:"code"`
	State    string  `json:"state"`
	Token    string  `json:"token"`
	// Error is what the provider has sent back in place of a code (RFC 6749 4.1.2.1).
	Error string `json:"error"`
}

type (
	answer map[string]string
	step   func(context.Context, request) (answer, error)
)

var (
	errNotSetUp = errors.New("sign-on is not set up: the provisioning has no operators")
	errNoQuorum = errors.New("a sign-on needs a quorum, and a named token does not")
	errNotEnded = errors.New("ending a sign-on needs a quorum")
)

type server struct {
	directory *directory.Directory
	catchUp   func(context.Context) error
	failures  *reporter
	discoverer

	counting       sync.Mutex
	steps          int
	stepsOfAddress map[string]int
}

// Handler serves the steps. No cookie is read or set, so another site gains nothing by asking for one.
// catchUp waits until the directory has all that has been committed.
func Handler(d *directory.Directory, catchUp func(context.Context) error, logger *slog.Logger) http.Handler {
	s := &server{directory: d, catchUp: catchUp, failures: newReporter(logger, d.Audit), stepsOfAddress: map[string]int{}}
	routes := http.NewServeMux()
	routes.HandleFunc("GET "+Path, func(w http.ResponseWriter, _ *http.Request) {
		reply(w, http.StatusOK, answer{"issuer": d.System().GetOperators().GetIssuer()})
	})
	routes.Handle("POST "+Path+"/start", s.serve(s.start))
	routes.Handle("POST "+Path+"/finish", s.serve(s.finish))
	routes.Handle("POST "+Path+"/end", s.serve(s.end))
	return routes
}

func (s *server) serve(take step) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		var q request
		if err := json.NewDecoder(http.MaxBytesReader(w, r.Body, maxBody)).Decode(&q); err != nil {
			reply(w, http.StatusBadRequest, answer{"error": fmt.Sprintf("the body must be a JSON object of up to %d KiB", maxBody>>10)})
			return
		}
		address, _, _ := net.SplitHostPort(r.RemoteAddr) // The server has written it.
		if !s.admit(address) {
			reply(w, http.StatusTooManyRequests, answer{"error": "too many sign-ons are under way: try again"})
			return
		}
		defer s.release(address)
		ctx, cancel := context.WithTimeout(r.Context(), stepTimeout)
		defer cancel()
		result, err := take(ctx, q)
		if err == nil {
			reply(w, http.StatusOK, result)
			return
		}
		s.failures.report(ctx, err, address)
		reply(w, statusOf(err), answer{"error": causeOf(err)})
	}
}

func statusOf(failure error) int {
	_, isProviders := errors.AsType[providerError](failure)
	if isProviders || errors.Is(failure, errNoQuorum) || errors.Is(failure, errNotEnded) {
		return http.StatusServiceUnavailable
	}
	return http.StatusForbidden
}

func (s *server) admit(address string) bool {
	s.counting.Lock()
	defer s.counting.Unlock()
	if s.steps >= maxSteps || s.stepsOfAddress[address] >= maxStepsOfAddress {
		return false
	}
	s.steps++
	s.stepsOfAddress[address]++
	return true
}

func (s *server) release(address string) {
	s.counting.Lock()
	defer s.counting.Unlock()
	s.steps--
	s.stepsOfAddress[address]--
	if s.stepsOfAddress[address] == 0 {
		delete(s.stepsOfAddress, address)
	}
}

func (s *server) provider() (*provider, error) {
	settings := s.directory.System().GetOperators()
	if settings == nil {
		return nil, errNotSetUp
	}
	return s.providerOf(settings)
}

func (s *server) start(_ context.Context, q request) (answer, error) {
	if page, err := url.Parse(q.Redirect); err != nil || page.Host == "" {
		return nil, errors.New("redirect_uri must be the console's address")
	}
	p, err := s.provider()
	if err != nil {
		return nil, err
	}
	a := attempt(oauth2.GenerateVerifier())
	login := p.loginURL(a, q.Redirect)
	if !strings.HasPrefix(login, "https://") && !strings.HasPrefix(login, "http://") { // The page goes wherever this leads.
		return nil, providerError{errors.New("the provider's authorization_endpoint is not a web address")}
	}
	return answer{"url": login, "attempt": string(a), "state": a.state()}, nil
}

// adviceOn has the errors of RFC 6749 4.1.2.1 that a setting can cause.
var adviceOn = map[string]string{
	"invalid_scope":       ": see scopes in operators",
	"unauthorized_client": ": see client_id in operators, and the redirect URIs that the provider has for it",
}

func (s *server) finish(ctx context.Context, q request) (answer, error) {
	if q.Attempt == "" || q.State != q.Attempt.state() {
		return nil, errors.New("this sign-on was not begun in this tab: start again")
	}
	if q.Error != "" {
		return nil, fmt.Errorf("the provider answered %.64q%s", q.Error, adviceOn[q.Error])
	}
	p, err := s.provider()
	if err != nil {
		return nil, err
	}
	said, err := p.redeem(ctx, q.Attempt, q.Redirect, q.Code)
	if err != nil {
		return nil, err
	}
	person, err := said.person(p.settings)
	if err != nil {
		return nil, refusal{error: fmt.Errorf("%w; subject %.255q", err, said.subject())}
	}
	t, err := said.rights(p.settings)
	if err != nil {
		return nil, refusal{err, person}
	}
	text, digest := model.NewSignOnText(person)
	t.Name, t.Subject, t.Creator = model.PersonPrefix+person, said.subject(), p.settings.Issuer
	t.Created = time.Now().UnixMilli()
	t.Expires = t.Created + p.settings.Lifetime
	t.SignOns = []*model.SignOn{{Sha256: digest, Expires: t.Expires, Nonce: q.Attempt.nonce()}}
	switch cause, err := s.directory.SignOn(ctx, t, signedOn(t)); {
	case err != nil:
		return nil, fmt.Errorf("%w: %w", errNoQuorum, err)
	case cause != nil:
		return nil, refusal{cause, person}
	}
	return answer{"token": text}, nil
}

func signedOn(t *model.Token) *model.AuditEvent {
	detail := "as " + cmp.Or(t.Role, model.AdminRole)
	if t.Agency != "" {
		detail += " of " + t.Agency
	}
	if t.Listen {
		detail += ", who may listen to recordings"
	}
	return &model.AuditEvent{Kind: model.AuditEvent_SIGNED_ON, Operator: t.Name, Detail: fmt.Sprintf("%s; subject %.255q", detail, t.Subject)}
}

// end answers alike whether or not the token was good. It looks first, so that a stranger cannot cause commits.
// A node that lags, or is cut off, may not know of a sign-on that is good elsewhere, and must not say that it has ended.
func (s *server) end(ctx context.Context, q request) (answer, error) {
	err := s.catchUp(ctx)
	if err == nil && s.directory.Token(model.TokenNameOfSignOn(q.Token)).SignOnOf(q.Token) != nil {
		err = s.directory.SignOff(ctx, q.Token)
	}
	if err != nil {
		return nil, fmt.Errorf("%w: %w", errNotEnded, err)
	}
	return answer{}, nil
}

func reply(w http.ResponseWriter, status int, a answer) {
	w.Header().Set("Content-Type", "application/json")
	w.Header().Set("X-Content-Type-Options", "nosniff")
	w.Header().Set("Cache-Control", "no-store")
	w.Header().Set("Access-Control-Allow-Origin", "*") // The page may turn to another node.
	w.WriteHeader(status)
	_ = json.NewEncoder(w).Encode(a) // It fails only if the client has gone.
}
