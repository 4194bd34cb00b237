package signon

import (
	"bytes"
	"context"
	"crypto"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/rsa"
	"encoding/pem"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/coreos/go-oidc/v3/oidc"
	"github.com/coreos/go-oidc/v3/oidc/oidctest"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"holdfast/internal/model"
)

const testAttempt = attempt("verifier")

// testProvider takes the secret "right", only in the header, and the code "good".
type testProvider struct {
	*httptest.Server
	keys    atomic.Pointer[oidctest.Server]
	idToken atomic.Value
}

func newTestProvider(t *testing.T) *testProvider {
	p := &testProvider{}
	p.Server = httptest.NewTLSServer(p)
	t.Cleanup(p.Close)
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	require.NoError(t, err)
	p.signWith(key, oidc.ES256)
	return p
}

func (p *testProvider) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	w.Header().Set("Content-Type", "application/json")
	_, secret, _ := r.BasicAuth()
	switch {
	case strings.HasPrefix(r.URL.Path, "/down/"):
		w.WriteHeader(http.StatusBadGateway)
	case r.URL.Path != "/token":
		p.keys.Load().ServeHTTP(w, r)
	case secret != "right":
		w.WriteHeader(http.StatusUnauthorized)
		fmt.Fprint(w, `{"error": "invalid_client"}`)
	case r.FormValue("code") != "good":
		w.WriteHeader(http.StatusBadRequest)
		fmt.Fprint(w, `{"error": "invalid_grant"}`)
	default:
		fmt.Fprintf(w, `{"access_token": "a", "id_token": %q}`, p.idToken.Load())
	}
}

func (p *testProvider) signWith(key crypto.Signer, algorithm string) {
	published := oidctest.PublicKey{PublicKey: key.Public(), KeyID: algorithm, Algorithm: algorithm}
	keys := &oidctest.Server{PublicKeys: []oidctest.PublicKey{published}, Algorithms: []string{algorithm}}
	keys.SetIssuer(p.URL)
	p.keys.Store(keys)
	said := fmt.Sprintf(`{"iss": %q, "aud": "console", "sub": "1", "nonce": %q, "exp": %d}`,
		p.URL, testAttempt.nonce(), time.Now().Add(time.Hour).Unix())
	p.idToken.Store(oidctest.SignIDToken(key, algorithm, algorithm, said))
}

func (p *testProvider) settings() *model.Operators {
	authority := pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: p.Certificate().Raw})
	return &model.Operators{Issuer: p.URL, ClientId: "console", ClientSecret: "right", NameClaim: "sub", GroupsClaim: "sub", Ca: authority}
}

func (d *discoverer) redeem(settings *model.Operators, code string) error {
	p, err := d.providerOf(settings)
	if err == nil {
		_, err = p.redeem(context.Background(), testAttempt, "https://console.test/", code)
	}
	return err
}

func TestAChangeAtTheProviderCountsAtOnce(t *testing.T) {
	p, d := newTestProvider(t), &discoverer{}
	require.NoError(t, d.redeem(p.settings(), "good"))
	key, err := rsa.GenerateKey(rand.Reader, 2048)
	require.NoError(t, err)
	p.signWith(key, oidc.RS256)
	require.NoError(t, d.redeem(p.settings(), "good"))
	p.Close()
	_, err = d.providerOf(p.settings())
	require.ErrorContains(t, err, "the provider cannot be reached")
}

func TestAWrongSettingIsNamed(t *testing.T) {
	p, d := newTestProvider(t), &discoverer{}
	for cause, spoil := range map[string]func(*model.Operators){
		"invalid_client: see client_id and client_secret": func(o *model.Operators) { o.ClientSecret = "wrong" },
		"has no client_secret":                            func(o *model.Operators) { o.ClientSecret = "" },
		"/x/.well-known/openid-configuration (see issuer": func(o *model.Operators) { o.Issuer += "/x" },
		"the provider calls itself":                       func(o *model.Operators) { o.Issuer += "/" },
		"cannot be reached, or is out of order":           func(o *model.Operators) { o.Issuer += "/down" },
		"is not trusted (see ca_file":                     func(o *model.Operators) { o.Ca = nil },
	} {
		settings := p.settings()
		spoil(settings)
		err := d.redeem(settings, "good")
		require.ErrorContains(t, err, cause)
		assert.ErrorAs(t, err, &providerError{}, cause)
	}
	assert.ErrorContains(t, d.redeem(p.settings(), "stale"), "refused the code, with 400 invalid_grant")
}

func TestReportsStayWithinTheirRatesAndStayText(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var log bytes.Buffer
		var trail []*model.AuditEvent
		r := newReporter(slog.New(slog.NewTextHandler(&log, nil)), func(_ context.Context, e *model.AuditEvent) error {
			trail = append(trail, e)
			return nil
		})
		cause := errors.New("a\n\x1b[2J\xff" + strings.Repeat("é", 2*maxCause))
		for _, kind := range []struct {
			failure       error
			lines, events int
		}{{cause, 10, 0}, {providerError{cause}, 10, 10}, {refusal{cause, "ann"}, 100, 100}} {
			log.Reset()
			trail = nil
			for range 300 {
				r.report(t.Context(), kind.failure, "192.0.2.1")
			}
			assert.Equal(t, kind.lines, strings.Count(log.String(), "\n"))
			require.Len(t, trail, kind.events)
		}
		assert.Equal(t, "sso:ann", trail[0].Operator)
		assert.Equal(t, "a  [2J\uFFFD"+strings.Repeat("é", maxCause-7)+"; from 192.0.2.1", trail[0].Detail)

		time.Sleep(time.Minute) // The bubble's clock jumps.
		r.report(t.Context(), cause, "192.0.2.1")
		assert.Contains(t, log.String(), "omitted=290")
	})
}
