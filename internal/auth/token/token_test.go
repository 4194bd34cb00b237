package token

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/rsa"
	"fmt"
	"net/http"
	"net/http/httptest"
	"sync/atomic"
	"testing"
	"time"

	"github.com/coreos/go-oidc/v3/oidc"
	"github.com/coreos/go-oidc/v3/oidc/oidctest"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"holdfast/internal/model"
)

func TestAnIssuerMayMoveToAKeyOfAnotherType(t *testing.T) {
	var current atomic.Pointer[oidctest.Server]
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { current.Load().ServeHTTP(w, r) }))
	defer server.Close()
	rsaKey, err := rsa.GenerateKey(rand.Reader, 2048)
	require.NoError(t, err)
	ecKey, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	require.NoError(t, err)
	claims := fmt.Sprintf(`{"iss":%q,"mcptt_id":"sip:ann@x","exp":%d}`, server.URL, time.Now().Add(time.Hour).Unix())

	var checker Checker
	for algorithm, key := range map[string]crypto.Signer{oidc.RS256: rsaKey, oidc.ES256: ecKey} {
		published := oidctest.PublicKey{PublicKey: key.Public(), KeyID: algorithm, Algorithm: algorithm}
		next := &oidctest.Server{PublicKeys: []oidctest.PublicKey{published}, Algorithms: []string{algorithm}}
		next.SetIssuer(server.URL)
		current.Store(next)
		token := oidctest.SignIDToken(key, algorithm, algorithm, claims)
		require.EventuallyWithT(t, func(c *assert.CollectT) { // The library may still be sharing its last fetch of the keys.
			access, err := checker.Check(t.Context(), &model.Issuer{Url: server.URL, Claim: "mcptt_id"}, token, Service)
			require.NoError(c, err)
			require.Equal(c, "sip:ann@x", access.User)
		}, 10*time.Second, 10*time.Millisecond)
	}
}
