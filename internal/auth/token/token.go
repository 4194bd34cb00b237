// Package token checks the access tokens of an OpenID Connect issuer (TS 33.180 annex B.2.2).
package token

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"net/http"
	"strings"
	"sync/atomic"
	"time"

	"github.com/coreos/go-oidc/v3/oidc"
	"golang.org/x/oauth2"
	"golang.org/x/sync/singleflight"

	"holdfast/internal/model"
)

const fetchTimeout = 2 * time.Second

// algorithms has all those of public keys. Discovery lists the ones in use, but it is read once, and an issuer may move to a key
// of another type. A signature must still fit a key that the issuer publishes.
var algorithms = []string{
	oidc.RS256, oidc.RS384, oidc.RS512, oidc.PS256, oidc.PS384, oidc.PS512, oidc.ES256, oidc.ES384, oidc.ES512, oidc.EdDSA,
}

// ErrUnreachable says that a token could not be judged.
var ErrUnreachable = errors.New("the token issuer's keys cannot be fetched")

// Checker keeps the keys of the issuer that it was last given. It fetches them again for a token that none of them fits.
type Checker struct {
	discovery singleflight.Group
	last      atomic.Pointer[provider]
}

// Access is what a good token says.
type Access struct {
	User   string
	Scopes Scopes
}

// Check reads an access token whose signature, issuer, audience and times are good. No error repeats the token.
// One that names no issuer must have a scope among those wanted.
func (c *Checker) Check(ctx context.Context, issuer *model.Issuer, token string, wanted Scopes) (Access, error) {
	p, err := c.providerOf(issuer)
	if err != nil {
		return Access{}, err
	}
	verified, err := p.verifier.Verify(ctx, token)
	switch {
	case err != nil && strings.Contains(err.Error(), "fetching keys"): // The library keeps only the text of this cause.
		return Access{}, ErrUnreachable
	case err != nil:
		return Access{}, err
	}
	var claims claims
	if err := verified.Claims(&claims); err != nil {
		return Access{}, err
	}
	if err := claims.checkAccessToken(issuer, wanted); err != nil {
		return Access{}, err
	}
	user, _ := claims[issuer.Claim].(string)
	if user == "" {
		return Access{}, fmt.Errorf("the token has no %s claim", issuer.Claim)
	}
	return Access{user, claims.scopes()}, nil
}

// Endpoints returns where users log in at the issuer.
func (c *Checker) Endpoints(issuer *model.Issuer) (oauth2.Endpoint, error) {
	p, err := c.providerOf(issuer)
	if err != nil {
		return oauth2.Endpoint{}, err
	}
	return p.endpoints, nil
}

// provider is what discovery has found out about an issuer.
type provider struct {
	issuer    *model.Issuer
	verifier  *oidc.IDTokenVerifier
	endpoints oauth2.Endpoint
}

func (c *Checker) providerOf(issuer *model.Issuer) (*provider, error) {
	if last := c.last.Load(); last != nil && last.issuer.EqualVT(issuer) {
		return last, nil
	}
	found, err, _ := c.discovery.Do(issuer.Url, func() (any, error) {
		discovered, err := oidc.NewProvider(oidc.ClientContext(context.Background(), clientOf(issuer)), issuer.Url)
		if err != nil {
			return nil, fmt.Errorf("%w: %w", ErrUnreachable, err)
		}
		// The library would demand iss, which an access token may lack. So checkAccessToken checks that.
		config := &oidc.Config{
			ClientID: issuer.Audience, SkipClientIDCheck: issuer.Audience == "", SkipIssuerCheck: true, SupportedSigningAlgs: algorithms,
		}
		p := &provider{issuer, discovered.Verifier(config), discovered.Endpoint()}
		c.last.Store(p)
		return p, nil
	})
	p, _ := found.(*provider)
	return p, err
}

func clientOf(issuer *model.Issuer) *http.Client {
	return &http.Client{Transport: TransportTrusting(issuer.Ca), Timeout: fetchTimeout}
}

// TransportTrusting takes authorities in PEM. With none, it trusts the machine's own.
func TransportTrusting(ca []byte) *http.Transport {
	transport := http.DefaultTransport.(*http.Transport).Clone()
	if len(ca) > 0 {
		transport.TLSClientConfig = &tls.Config{RootCAs: x509.NewCertPool()}
		transport.TLSClientConfig.RootCAs.AppendCertsFromPEM(ca)
	}
	return transport
}
