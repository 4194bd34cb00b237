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
	"sync/atomic"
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

// connector opens a TCP connection that leads to a node's link port.
type connector func(context.Context) (net.Conn, error)

// handshake shows that the other end has the secret. It tries each key from next on, and leaves there the one that worked.
func (k keyring) handshake(ctx context.Context, connect connector, next *atomic.Int32) (*tls.Conn, error) {
	first := int(next.Load())
	for i := range k {
		raw, err := connect(ctx)
		if err != nil {
			return nil, err
		}
		key := (first + i) % len(k)
		conn := tls.Client(withRawCalls(raw), k[key])
		done := within(ctx, handshakeTimeout, conn)
		err = conn.Handshake()
		done()
		if err == nil {
			next.Store(int32(key))
			return conn, nil
		}
		raw.Close()
		if !errors.Is(err, errSecret) {
			return nil, err
		}
	}
	return nil, errSecret
}
