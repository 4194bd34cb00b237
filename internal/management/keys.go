package management

import (
	"context"
	"crypto/rand"
	"crypto/rsa"
	"crypto/x509"
	"errors"
	"fmt"
	"net/http"
	"sync"
	"sync/atomic"
	"time"

	"github.com/go-jose/go-jose/v4"

	"holdfast/internal/auth/token"
	"holdfast/internal/directory"
	"holdfast/internal/model"
	"holdfast/internal/platform/wake"
)

const (
	keyBits = 2048
	// keyPoll is how often a node looks whether the cluster can store its first key yet.
	keyPoll = 50 * time.Millisecond
)

// NewSigningKey makes a key that is not stored yet.
func NewSigningKey() *model.SigningKey {
	key, _ := rsa.GenerateKey(rand.Reader, keyBits) // It fails only for too few bits.
	return &model.SigningKey{
		Id: rand.Text()[:12], CreatedAt: time.Now().UnixMilli(),
		PrivateKey: x509.MarshalPKCS1PrivateKey(key), PublicKey: x509.MarshalPKCS1PublicKey(&key.PublicKey),
	}
}

// IsServed reports whether any node of the cluster has had a port for handsets.
func (s *Server) IsServed() bool { return s.Directory.SigningKeys() != nil }

// MakeFirstKey returns when the cluster has a signing key. mayStore reports whether the cluster's version allows one.
func (s *Server) MakeFirstKey(ctx context.Context, mayStore func() bool) {
	key := sync.OnceValue(NewSigningKey)
	for !s.IsServed() {
		if s.Directory.System() != nil && mayStore() && s.Directory.AddSigningKey(ctx, key(), directory.OnlyIfFirst, "") == nil {
			continue
		}
		if wake.Sleep(ctx, keyPoll) != nil {
			return
		}
	}
	close(s.hasKey)
}

// awaitKey reports false if it has refused the request.
func (s *Server) awaitKey(x *exchange) bool {
	select {
	case <-s.hasKey:
		return true
	case <-time.After(directoryTimeout):
		x.fail(http.StatusServiceUnavailable, "handsets are served once the cluster has a quorum, is provisioned, and is at version 2")
		return false
	}
}

// keyring is a record of keys, parsed.
type keyring struct {
	of     *model.SigningKeys
	signer jose.Signer
	public map[string]*rsa.PublicKey
	// verified has some of the latest tokens whose signatures were good. A handset shows its token seven times as it starts.
	verified [1024]atomic.Pointer[verifiedToken]
}

type keyCache struct{ atomic.Pointer[keyring] }

func (s *Server) keyring() (*keyring, error) {
	stored := s.Directory.SigningKeys()
	if known := s.keys.Load(); known != nil && known.of == stored {
		return known, nil
	}
	ring, err := parseKeys(stored)
	if err != nil {
		return nil, fmt.Errorf("%w: %w", token.ErrUnreachable, err)
	}
	s.keys.Store(ring)
	return ring, nil
}

func parseKeys(stored *model.SigningKeys) (*keyring, error) {
	if len(stored.GetKeys()) == 0 {
		return nil, errors.New("the directory has no signing key")
	}
	first := stored.Keys[0]
	private, err := x509.ParsePKCS1PrivateKey(first.PrivateKey)
	if err != nil {
		return nil, err
	}
	ring := &keyring{of: stored, public: map[string]*rsa.PublicKey{}}
	for _, key := range stored.Keys {
		ring.public[key.Id], err = x509.ParsePKCS1PublicKey(key.PublicKey)
		if err != nil {
			return nil, err
		}
	}
	signing := jose.SigningKey{Algorithm: jose.RS256, Key: jose.JSONWebKey{Key: private, KeyID: first.Id}}
	ring.signer, err = jose.NewSigner(signing, (&jose.SignerOptions{}).WithType("JWT"))
	return ring, err
}

// verifying returns the keys that a token may have been signed with.
func (r *keyring) verifying() (set jose.JSONWebKeySet) {
	for _, key := range r.of.Verifying(time.Now().UnixMilli()) {
		set.Keys = append(set.Keys, jose.JSONWebKey{Key: r.public[key.Id], KeyID: key.Id, Algorithm: string(jose.RS256), Use: "sig"})
	}
	return set
}

func (s *Server) publicKeys(x *exchange) {
	ring, err := s.keyring()
	if err != nil {
		x.fail(http.StatusServiceUnavailable, err.Error())
		return
	}
	x.w.Header().Set("Cache-Control", "no-cache") // A new key signs at once.
	x.replyJSON(http.StatusOK, ring.verifying())
}

// discovery serves the provider's metadata (OpenID Connect Discovery 3).
func (s *Server) discovery(x *exchange) {
	x.replyJSON(http.StatusOK, map[string]any{
		"issuer":                                x.base,
		"authorization_endpoint":                x.base + authorizationPath,
		"token_endpoint":                        x.base + tokenPath,
		"jwks_uri":                              x.base + keysPath,
		"scopes_supported":                      token.ScopeNames,
		"response_types_supported":              []string{"code"},
		"response_modes_supported":              []string{"query"},
		"grant_types_supported":                 []string{"authorization_code", "refresh_token"},
		"acr_values_supported":                  []string{passwordACR},
		"subject_types_supported":               []string{"public"},
		"id_token_signing_alg_values_supported": []jose.SignatureAlgorithm{jose.RS256},
		"token_endpoint_auth_methods_supported": []string{"none"},
		"code_challenge_methods_supported":      []string{"S256"},
		"claims_supported":                      []string{"iss", "sub", "aud", "exp", "iat", "auth_time", "acr", "nonce", "mcptt_id"},
		"request_uri_parameter_supported":       false,
	})
}
