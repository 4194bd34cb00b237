package api

import (
	"context"
	"maps"
	"net/http"
	"slices"
	"time"

	"holdfast/internal/directory"
	"holdfast/internal/model"
)

// HandsetServer knows how standard handsets have fared.
type HandsetServer interface {
	// HandsetSteps returns what each node that answers has seen of a user's handsets, by the node's name.
	HandsetSteps(ctx context.Context, user string) map[string][]*model.HandsetStep
	RotateSigningKey(ctx context.Context, how directory.Rotation, operator string) error
}

// Handset is the answer of /v1/users/{id}/handset.
type Handset struct {
	// Steps has the last attempt at each step that was tried, in the order of the standard's sequence.
	Steps  []HandsetStep `json:"steps"`
	Logins []Login       `json:"logins"`
}

// HandsetStep is one step of a handset's start.
type HandsetStep struct {
	Step    string    `json:"step"`
	At      time.Time `json:"at"`
	Node    string    `json:"node"`
	Source  string    `json:"source"`
	Refusal string    `json:"refusal,omitempty"`
}

// Login is one whose refresh token is still good.
type Login struct {
	Client  string    `json:"client"`
	Since   time.Time `json:"since"`
	Expires time.Time `json:"expires"`
}

func (s server) handset(w http.ResponseWriter, r *http.Request) {
	user, err := s.identity(r.PathValue("id"))
	d, _ := s.Directory(r.Context()) // A lost quorum is a likely cause of the trouble, so it must not hide what is known.
	if err != nil || scoped(r.Context(), d).User(user) == nil {
		fail(w, http.StatusNotFound, "there is no such user")
		return
	}
	ctx, cancel := context.WithTimeout(connectionOf(r), pullTimeout)
	defer cancel()
	answer := Handset{latestSteps(s.HandsetSteps(ctx, user)), []Login{}}
	for _, l := range d.Account(user).GetLogins() {
		if l.Code == nil && l.ExpiresAt > time.Now().UnixMilli() {
			answer.Logins = append(answer.Logins, Login{l.ClientId, timeOf(l.CreatedAt), timeOf(l.ExpiresAt)})
		}
	}
	reply(w, http.StatusOK, answer)
}

func latestSteps(byNode map[string][]*model.HandsetStep) []HandsetStep {
	latest := map[model.HandsetStep_Kind]HandsetStep{}
	for node, steps := range byNode {
		for _, step := range steps {
			if at := timeOf(step.At); at.After(latest[step.Kind].At) {
				latest[step.Kind] = HandsetStep{step.Kind.Name(), at, node, step.Source, step.Refusal}
			}
		}
	}
	steps := []HandsetStep{}
	for _, kind := range slices.Sorted(maps.Keys(latest)) {
		steps = append(steps, latest[kind])
	}
	return steps
}

// SigningKeys is the answer of /v1/signing-keys. The first key is the one that signs.
type SigningKeys struct {
	Keys []SigningKey `json:"keys"`
}

// SigningKey names a key, and shows no part of it.
type SigningKey struct {
	ID      string    `json:"id"`
	Created time.Time `json:"created"`
	Retired time.Time `json:"retired,omitzero"`
}

func (s server) signingKeys(w http.ResponseWriter, r *http.Request) {
	d, ok := s.directory(w, r)
	if !ok || !s.needsVersion2(w) {
		return
	}
	answer := SigningKeys{[]SigningKey{}}
	for _, key := range d.SigningKeys().Verifying(time.Now().UnixMilli()) {
		answer.Keys = append(answer.Keys, SigningKey{key.Id, timeOf(key.CreatedAt), timeOf(key.RetiredAt)})
	}
	reply(w, http.StatusOK, answer)
}

func (s server) rotateSigningKey(how directory.Rotation) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		d, ok := s.directory(w, r)
		if !ok || !s.needsVersion2(w) {
			return
		}
		if d.SigningKeys() == nil {
			fail(w, http.StatusConflict, "there is no signing key, since no node has been started with --client-http-port")
			return
		}
		if err := s.RotateSigningKey(r.Context(), how, bearerOf(r).Name); err != nil {
			unavailable(w, err)
			return
		}
		s.AwaitAllNodes(r.Context())
		s.signingKeys(w, r)
	}
}
