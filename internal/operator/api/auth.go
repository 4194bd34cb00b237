package api

import (
	"context"
	"crypto/sha256"
	"crypto/subtle"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"time"

	"holdfast/internal/model"
)

// tokenSyncTimeout is how long a request waits for the directory, which may hold a revocation.
// Without a quorum, the node's own copy decides.
const tokenSyncTimeout = time.Second

type (
	bearerKey     struct{}
	connectionKey struct{}
)

func bearerOf(r *http.Request) Token { return r.Context().Value(bearerKey{}).(Token) }

// connectionOf returns a context with no deadline, which ends when the client goes.
func connectionOf(r *http.Request) context.Context {
	return r.Context().Value(connectionKey{}).(context.Context)
}

func (s server) authorised(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		bearer, err := s.authenticate(r.Context(), r)
		if err != nil {
			w.Header().Set("WWW-Authenticate", "Bearer")
			fail(w, http.StatusUnauthorized, err.Error())
			return
		}
		ctx := context.WithValue(context.WithValue(r.Context(), bearerKey{}, bearer), connectionKey{}, r.Context())
		ctx, cancel := context.WithTimeout(ctx, queryTimeout)
		defer cancel()
		next.ServeHTTP(w, r.WithContext(ctx))
	})
}

func (s server) authenticate(ctx context.Context, r *http.Request) (Token, error) {
	scheme, given, _ := strings.Cut(r.Header.Get("Authorization"), " ")
	given = strings.TrimSpace(given)
	isGiven := func(token string) bool { return subtle.ConstantTimeCompare([]byte(given), []byte(token)) == 1 }
	rest, named := strings.CutPrefix(given, tokenPrefix)
	switch {
	case !strings.EqualFold(scheme, "Bearer"):
	case slices.ContainsFunc(s.rootTokens, isGiven):
		return Token{Name: rootName, Role: Admin, Listen: true}, nil
	case strings.HasPrefix(given, model.SignOnPrefix):
		return s.signedOn(ctx, given)
	case named:
		ctx, cancel := context.WithTimeout(ctx, tokenSyncTimeout)
		defer cancel()
		d, _ := s.Directory(ctx) // See tokenSyncTimeout.
		t, digest := d.Token(rest[:max(0, strings.LastIndexByte(rest, '.'))]), sha256.Sum256([]byte(given))
		if subtle.ConstantTimeCompare(t.GetSha256(), digest[:]) != 1 {
			return Token{}, errors.New("the token is unknown, or has been revoked")
		}
		if t.Expires != 0 && t.Expires <= time.Now().UnixMilli() {
			return Token{}, fmt.Errorf("the token %s expired at %s", t.Name, timeOf(t.Expires).Format(time.RFC3339))
		}
		return describeToken(t), nil
	}
	return Token{}, errors.New("send Authorization: Bearer TOKEN, with what 'holdfast token' prints")
}

func (s server) listenersOnly(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if bearer := bearerOf(r); !bearer.Listen {
			s.LogRefusedAccess(bearer.Name, r.URL.Path, r.RemoteAddr)
			fail(w, http.StatusForbidden, "the token "+bearer.Name+" may not listen to recordings: that needs one made with --listen")
			return
		}
		next.ServeHTTP(w, r)
	})
}
