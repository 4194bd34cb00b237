package signon

import (
	"context"
	"crypto/sha256"
	"encoding/base64"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"slices"
	"sync"
	"time"

	"github.com/coreos/go-oidc/v3/oidc"
	"golang.org/x/oauth2"
	"golang.org/x/sync/singleflight"

	"holdfast/internal/auth/token"
	"holdfast/internal/model"
)

const (
	providerTimeout = 5 * time.Second // For each request to it.
	maxAnswer       = 1 << 20         // Bytes of each of its answers.
	// discoveryLife is how long the provider's endpoints are believed. Its keys are fetched again whenever none fits.
	discoveryLife = 10 * time.Minute
)

var errUnreachable = errors.New("the provider cannot be reached")

// attempt is the PKCE verifier of one sign-on (RFC 7636). Only the browser keeps it, and the state and the nonce derive from it.
// So no node remembers anything between the steps, and a code is of no use in any browser but the one that asked for it.
type attempt string

func (a attempt) derive(use string) string {
	sum := sha256.Sum256([]byte(use + " " + string(a)))
	return base64.RawURLEncoding.EncodeToString(sum[:])
}

func (a attempt) state() string { return a.derive("state") }
func (a attempt) nonce() string { return a.derive("nonce") }

// provider is an OpenID provider, as discovery has described it.
type provider struct {
	*oidc.Provider
	settings   *model.Operators
	client     *http.Client
	discovered time.Time
}

// discoverer keeps the provider that it was last asked for.
type discoverer struct {
	flight singleflight.Group
	mu     sync.Mutex
	last   *provider
}

func (d *discoverer) providerOf(settings *model.Operators) (*provider, error) {
	d.mu.Lock()
	last := d.last
	d.mu.Unlock()
	if last != nil && last.settings.EqualVT(settings) && time.Since(last.discovered) < discoveryLife {
		return last, nil
	}
	key, _ := settings.MarshalVT() // The generated code has no failing path.
	found, err, _ := d.flight.Do(string(key), func() (any, error) {
		client := &http.Client{Transport: boundedAnswers{token.TransportTrusting(settings.Ca)}, Timeout: providerTimeout}
		described, err := oidc.NewProvider(oidc.ClientContext(context.Background(), client), settings.Issuer)
		if err != nil {
			return nil, fmt.Errorf("%w: %.300s", errUnreachable, err.Error())
		}
		d.mu.Lock()
		defer d.mu.Unlock()
		d.last = &provider{described, settings, client, time.Now()}
		return d.last, nil
	})
	p, _ := found.(*provider)
	return p, err
}

type boundedAnswers struct{ http.RoundTripper }

func (b boundedAnswers) RoundTrip(r *http.Request) (*http.Response, error) {
	answer, err := b.RoundTripper.RoundTrip(r)
	if err == nil {
		answer.Body = http.MaxBytesReader(nil, answer.Body, maxAnswer)
	}
	return answer, err
}

func (p *provider) oauth(redirect string) *oauth2.Config {
	others := slices.DeleteFunc(slices.Clone(p.settings.Scopes), func(scope string) bool { return scope == oidc.ScopeOpenID })
	return &oauth2.Config{
		ClientID: p.settings.ClientId, ClientSecret: p.settings.ClientSecret, Endpoint: p.Endpoint(), RedirectURL: redirect,
		Scopes: append([]string{oidc.ScopeOpenID}, others...),
	}
}

// loginURL begins the authorization code flow (OpenID Connect Core 3.1.2.1).
func (p *provider) loginURL(a attempt, redirect string) string {
	return p.oauth(redirect).AuthCodeURL(a.state(), oidc.Nonce(a.nonce()), oauth2.S256ChallengeOption(string(a)))
}

// redeem returns what the provider says of the person who was given the code. No error repeats the code or a token.
func (p *provider) redeem(ctx context.Context, a attempt, redirect, code string) (claims, error) {
	ctx = oidc.ClientContext(ctx, p.client)
	granted, err := p.oauth(redirect).Exchange(ctx, code, oauth2.VerifierOption(string(a)))
	if refusal, ok := errors.AsType[*oauth2.RetrieveError](err); ok && refusal.Response.StatusCode < http.StatusInternalServerError {
		return nil, fmt.Errorf("the provider refused the code, with %d %.64s", refusal.Response.StatusCode, refusal.ErrorCode)
	} else if err != nil {
		return nil, fmt.Errorf("%w: %.300s", errUnreachable, err.Error())
	}
	said, err := p.verify(ctx, a, granted)
	if err != nil || said.hasAllOf(p.settings) || p.UserInfoEndpoint() == "" {
		return said, err
	}
	return p.addUserInfo(ctx, said, granted)
}

// verify checks the ID token as OpenID Connect Core 3.1.3.7 asks.
func (p *provider) verify(ctx context.Context, a attempt, granted *oauth2.Token) (claims, error) {
	text, _ := granted.Extra("id_token").(string)
	id, err := p.Verifier(&oidc.Config{ClientID: p.settings.ClientId}).Verify(ctx, text)
	var said claims
	if err == nil {
		err = id.Claims(&said)
	}
	switch {
	case err != nil:
		return nil, fmt.Errorf("the provider's ID token is refused: %w", err)
	case id.Nonce != a.nonce():
		return nil, errors.New("the provider's ID token is of another sign-on")
	case said["azp"] != nil && said["azp"] != p.settings.ClientId:
		return nil, errors.New("the provider's ID token was made for another client")
	case id.Subject == "":
		return nil, errors.New("the provider's ID token has no sub")
	}
	return said, nil
}

// addUserInfo is for the providers that keep the claims of a scope out of the ID token, as OpenID Connect Core 5.4 lets them.
func (p *provider) addUserInfo(ctx context.Context, said claims, granted *oauth2.Token) (claims, error) {
	info, err := p.UserInfo(ctx, oauth2.StaticTokenSource(granted))
	var more claims
	if err == nil {
		err = info.Claims(&more)
	}
	switch {
	case err != nil:
		return nil, fmt.Errorf("%w for the person's claims: %.300s", errUnreachable, err.Error())
	case more["sub"] != said.subject(): // Core 5.3.2 forbids their use then.
		return said, nil
	}
	maps.Copy(more, said)
	return more, nil
}
