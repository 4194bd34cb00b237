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
	"sync"
	"time"

	"github.com/coreos/go-oidc/v3/oidc"
	"golang.org/x/sync/singleflight"

	"holdfast/internal/model"
)

const fetchTimeout = 2 * time.Second

// ErrUnreachable says that a token could not be judged.
var ErrUnreachable = errors.New("the token issuer's keys cannot be fetched")

// Checker keeps the keys of the issuer that it was last given. It fetches them again for a token that none of them fits.
type Checker struct {
	discovery singleflight.Group

	mu       sync.Mutex
	issuer   *model.Issuer
	verifier *oidc.IDTokenVerifier
}

// User returns the MCPTT ID in an access token whose signature, issuer, audience and times are good. No error repeats the token.
func (c *Checker) User(ctx context.Context, issuer *model.Issuer, token string) (string, error) {
	verifier, err := c.verifierOf(issuer)
	if err != nil {
		return "", fmt.Errorf("%w: %w", ErrUnreachable, err)
	}
	verified, err := verifier.Verify(ctx, token)
	switch {
	case err != nil && strings.Contains(err.Error(), "fetching keys"): // The library keeps only the text of this cause.
		return "", ErrUnreachable
	case err != nil:
		return "", err
	}
	var claims claims
	if err := verified.Claims(&claims); err != nil {
		return "", err
	}
	if err := claims.checkAccessToken(issuer); err != nil {
		return "", err
	}
	user, _ := claims[issuer.Claim].(string)
	if user == "" {
		return "", fmt.Errorf("the token has no %s claim", issuer.Claim)
	}
	return user, nil
}

func (c *Checker) verifierOf(issuer *model.Issuer) (*oidc.IDTokenVerifier, error) {
	c.mu.Lock()
	verifier, known := c.verifier, c.issuer.EqualVT(issuer)
	c.mu.Unlock()
	if known {
		return verifier, nil
	}
	found, err, _ := c.discovery.Do(issuer.Url, func() (any, error) {
		provider, err := oidc.NewProvider(oidc.ClientContext(context.Background(), clientOf(issuer)), issuer.Url)
		if err != nil {
			return nil, err
		}
		c.mu.Lock()
		defer c.mu.Unlock()
		// The library would demand iss, which an access token may lack. So checkAccessToken checks that.
		config := &oidc.Config{ClientID: issuer.Audience, SkipClientIDCheck: issuer.Audience == "", SkipIssuerCheck: true}
		c.issuer, c.verifier = issuer, provider.Verifier(config)
		return c.verifier, nil
	})
	verifier, _ = found.(*oidc.IDTokenVerifier)
	return verifier, err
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
