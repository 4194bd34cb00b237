package link

import (
	"context"
	"crypto/ed25519"
	"crypto/hkdf"
	"crypto/rand"
	"crypto/sha256"
	"crypto/tls"
	"crypto/x509"
	"encoding/hex"
	"errors"
	"net"
)

var errSecret = mismatchf("it has a different cluster secret")

// keyring has a key for each secret: two while the secret is being changed.
type keyring []*tls.Config

func deriveKeys(secrets [][]byte) (keys keyring, _ error) {
	for _, secret := range secrets {
		key, err := deriveTLS(secret)
		if err != nil {
			return nil, err
		}
		keys = append(keys, key)
	}
	return keys, nil
}

// deriveTLS gives every holder of the secret the same key, and trusts that key alone.
func deriveTLS(secret []byte) (*tls.Config, error) {
	seed, err := hkdf.Key(sha256.New, secret, nil, "holdfast cluster link", ed25519.SeedSize)
	if err != nil {
		return nil, err
	}
	key := ed25519.NewKeyFromSeed(seed)
	public := key.Public().(ed25519.PublicKey)
	certificate, err := x509.CreateCertificate(rand.Reader, &x509.Certificate{}, &x509.Certificate{}, public, key)
	if err != nil {
		return nil, err
	}
	fingerprint := sha256.Sum256(public)
	return &tls.Config{
		ServerName:   "k" + hex.EncodeToString(fingerprint[:8]), // Says which key the dialler will show.
		MinVersion:   tls.VersionTLS13,
		Certificates: []tls.Certificate{{Certificate: [][]byte{certificate}, PrivateKey: key}},
		ClientAuth:   tls.RequireAnyClientCert,
		// The key is pinned below. Chains, names and dates would add only a need for right clocks.
		InsecureSkipVerify: true,
		VerifyConnection: func(state tls.ConnectionState) error {
			if len(state.PeerCertificates) == 0 || !public.Equal(state.PeerCertificates[0].PublicKey) {
				return errSecret
			}
			return nil
		},
		SessionTicketsDisabled:      true,
		DynamicRecordSizingDisabled: true,
	}, nil
}

// server answers with the key that the dialler names. Failing that, the dialler will refuse the first.
func (k keyring) server() *tls.Config {
	return &tls.Config{GetConfigForClient: func(client *tls.ClientHelloInfo) (*tls.Config, error) {
		for _, key := range k {
			if key.ServerName == client.ServerName {
				return key, nil
			}
		}
		return k[0], nil
	}}
}

// dial exchanges hellos. It tries each key from *next on, and leaves there the one that worked.
func (k keyring) dial(ctx context.Context, dialer *net.Dialer, address string, ours hello, next *int) (*tls.Conn, hello, error) {
	for range k {
		raw, err := dialer.DialContext(ctx, "tcp", address)
		if err != nil {
			return nil, hello{}, err
		}
		conn := tls.Client(raw, k[*next])
		theirs, err := sayHello(ctx, conn, ours)
		if err == nil {
			return conn, theirs, nil
		}
		raw.Close()
		if !errors.Is(err, errSecret) {
			return nil, hello{}, err
		}
		*next = (*next + 1) % len(k)
	}
	return nil, hello{}, errSecret
}
