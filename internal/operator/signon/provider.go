package signon

import (
	"context"
	"crypto/sha256"
	"crypto/tls"
	"crypto/x509"
	"encoding/base64"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"net/url"
	"slices"
	"strings"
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
)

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
	settings *model.Operators
	client   *http.Client
}

// discoverer asks the provider anew for each step, since it may change its keys, their algorithms and its endpoints at any time.
// That also keeps a browser from being sent to a provider that is down. Steps that come together share one request.
type discoverer struct{ flight singleflight.Group }

func (d *discoverer) providerOf(settings *model.Operators) (*provider, error) {
	key, _ := settings.MarshalVT() // The generated code has no failing path.
	found, err, _ := d.flight.Do(string(key), func() (any, error) {
		transport := token.TransportTrusting(settings.Ca)
		transport.DisableKeepAlives = true // No later step would use an idle connection.
		client := &http.Client{Transport: checkedAnswers{transport}, Timeout: providerTimeout}
		described, err := oidc.NewProvider(oidc.ClientContext(context.Background(), client), settings.Issuer)
		if err != nil {
			return nil, providerError{whyNotDiscovered(settings.Issuer, err)}
		}
		return &provider{described, settings, client}, nil
	})
	p, _ := found.(*provider)
	return p, err
}

func whyNotDiscovered(issuer string, err error) error {
	if other, ok := errors.AsType[*oidc.IssuerMismatchError](err); ok {
		return fmt.Errorf("issuer in operators is %q, but the provider calls itself %.200q: they must be the same", issuer, other.Discovered)
	}
	document := strings.TrimSuffix(issuer, "/") + "/.well-known/openid-configuration"
	return whyNoAnswer("a discovery document at "+document+" (see issuer in operators)", err)
}

// whyNoAnswer tells a provider that was not reached from one that gave something else than was wanted.
func whyNoAnswer(wanted string, err error) error {
	if _, ok := errors.AsType[x509.UnknownAuthorityError](err); ok {
		return fmt.Errorf("the authority of the provider's certificate is not trusted (see ca_file in operators): %.300s", err.Error())
	}
	if _, ok := errors.AsType[*tls.CertificateVerificationError](err); ok {
		return fmt.Errorf("the provider's certificate is refused: %.300s", err.Error())
	}
	if _, ok := errors.AsType[*url.Error](err); ok {
		return fmt.Errorf("the provider cannot be reached, or is out of order: %.300s", err.Error())
	}
	return fmt.Errorf("the provider answered, but not with %s: %.200s", wanted, strings.TrimRight(err.Error(), ": \n"))
}

// checkedAnswers bounds each answer, and takes a server error for no answer. A proxy gives that for a provider that is down.
type checkedAnswers struct{ http.RoundTripper }

func (c checkedAnswers) RoundTrip(r *http.Request) (*http.Response, error) {
	answer, err := c.RoundTripper.RoundTrip(r)
	if err != nil {
		return nil, err
	}
	if answer.StatusCode >= http.StatusInternalServerError {
		answer.Body.Close()
		return nil, fmt.Errorf("it answered %d", answer.StatusCode)
	}
	answer.Body = http.MaxBytesReader(nil, answer.Body, maxAnswer)
	return answer, nil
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
	granted, err := p.exchange(ctx, a, redirect, code)
	if err != nil {
		return nil, p.whyNotExchanged(err)
	}
	said, err := p.verify(ctx, a, granted)
	if err == nil && !said.hasAllOf(p.settings) && p.UserInfoEndpoint() != "" {
		said, err = p.addUserInfo(ctx, said, granted)
	}
	if err != nil {
		return nil, refusal{error: err}
	}
	return said, nil
}

// exchange sends the secret in the header, and then in the body, since a provider may take only one (RFC 6749 2.3.1).
// The library would do that even after a refusal of the code, and the second refusal could then blame a good secret.
func (p *provider) exchange(ctx context.Context, a attempt, redirect, code string) (granted *oauth2.Token, err error) {
	config := p.oauth(redirect)
	for _, style := range []oauth2.AuthStyle{oauth2.AuthStyleInHeader, oauth2.AuthStyleInParams} {
		config.Endpoint.AuthStyle = style
		granted, err = config.Exchange(ctx, code, oauth2.VerifierOption(string(a)))
		refused, ok := errors.AsType[*oauth2.RetrieveError](err)
		if !ok || refused.ErrorCode == "invalid_grant" {
			break
		}
	}
	return granted, err
}

// whyNotExchanged reads the errors of RFC 6749 5.2. It leaves out their description, in which a provider may repeat the secret.
func (p *provider) whyNotExchanged(err error) error {
	refused, ok := errors.AsType[*oauth2.RetrieveError](err)
	if !ok {
		return providerError{whyNoAnswer("tokens", err)}
	}
	status, code := refused.Response.StatusCode, refused.ErrorCode
	answer := strings.TrimSpace(fmt.Sprintf("%d %.64s", status, code))
	advice := "see client_id and client_secret in operators"
	if p.settings.ClientSecret == "" {
		advice = "see client_id in operators, which has no client_secret"
	}
	switch {
	case code == "invalid_client", code == "" && status == http.StatusUnauthorized:
		return providerError{fmt.Errorf("the provider refused the console as its client, with %s: %s", answer, advice)}
	case code == "unauthorized_client": // Glewlwyd answers so for a wrong secret and for an unknown code alike.
		return providerError{fmt.Errorf("the provider refused the console or its code, with %s: if that happens again, %s", answer, advice)}
	}
	return fmt.Errorf("the provider refused the code, with %s: start again", answer)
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
	case text == "":
		return nil, errors.New("the provider gave no ID token: it must allow the console the scope openid")
	case err != nil && strings.Contains(err.Error(), "fetching keys"): // The library keeps only the text of this cause.
		return nil, fmt.Errorf("the provider's keys cannot be fetched: %.300s", err.Error())
	case err != nil:
		return nil, fmt.Errorf("the provider's ID token is refused: %.300s", err.Error())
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
		return nil, whyNoAnswer("the person's claims at its UserInfo endpoint", err)
	case more["sub"] != said.subject(): // Core 5.3.2 forbids their use then.
		return said, nil
	}
	maps.Copy(more, said)
	return more, nil
}
