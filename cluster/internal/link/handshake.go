package link

import (
	"context"
	"crypto/ed25519"
	"crypto/hkdf"
	"crypto/rand"
	"crypto/sha256"
	"crypto/tls"
	"crypto/x509"
	"encoding/binary"
	"encoding/json"
	"fmt"
	"io"
	"log/slog"
	"maps"
	"math"
	"slices"
	"sync"
	"time"
)

// version is the format of all that follows the hello.
const version = 1

const handshakeTimeout = 2 * time.Second

// hello is the first thing that each end sends: two bytes of length, then JSON,
// which any later version can still read.
type hello struct {
	Version int `json:"version"`
	Identity
	Settings map[string]string `json:"settings"`
}

// mismatchError says that two nodes are not configured for the same cluster.
type mismatchError struct{ cause string }

func (e *mismatchError) Error() string { return e.cause }

func mismatchf(format string, args ...any) error {
	return &mismatchError{fmt.Sprintf(format, args...)}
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
	return &tls.Config{
		MinVersion:   tls.VersionTLS13,
		Certificates: []tls.Certificate{{Certificate: [][]byte{certificate}, PrivateKey: key}},
		ClientAuth:   tls.RequireAnyClientCert,
		// The key is pinned below. Chains, names and dates would add only a need for right clocks.
		InsecureSkipVerify: true,
		VerifyConnection: func(state tls.ConnectionState) error {
			if len(state.PeerCertificates) == 0 || !public.Equal(state.PeerCertificates[0].PublicKey) {
				return mismatchf("it has a different cluster secret")
			}
			return nil
		},
		SessionTicketsDisabled:      true,
		DynamicRecordSizingDisabled: true,
	}, nil
}

// handshake authenticates the other end and compares settings. With a mismatch
// of settings it still returns who is there.
func (m *Mesh) handshake(conn *tls.Conn) (Identity, error) {
	ctx, cancel := context.WithTimeout(m.ctx, handshakeTimeout)
	defer cancel()
	defer context.AfterFunc(ctx, func() { conn.NetConn().Close() })()

	ours := hello{Version: version, Identity: m.cfg.Self, Settings: m.cfg.Settings}
	if err := ours.write(conn); err != nil {
		return Identity{}, err
	}
	theirs, err := readHello(conn)
	if err != nil {
		return Identity{}, err
	}
	return theirs.Identity, ours.compare(theirs)
}

func (h hello) write(w io.Writer) error {
	text, err := json.Marshal(h)
	if err != nil {
		return err
	}
	if len(text) > math.MaxUint16 {
		return mismatchf("our hello has %d bytes; the limit is %d", len(text), math.MaxUint16)
	}
	_, err = w.Write(append(binary.BigEndian.AppendUint16(nil, uint16(len(text))), text...))
	return err
}

func readHello(r io.Reader) (h hello, err error) {
	var length uint16
	if err := binary.Read(r, binary.BigEndian, &length); err != nil {
		return h, err
	}
	text := make([]byte, length)
	if _, err := io.ReadFull(r, text); err != nil {
		return h, err
	}
	err = json.Unmarshal(text, &h)
	return h, err
}

func (h hello) compare(theirs hello) error {
	if theirs.Version != h.Version {
		return mismatchf("its link format is version %d, and ours is %d", theirs.Version, h.Version)
	}
	for _, key := range slices.Sorted(maps.Keys(h.Settings)) {
		if theirs.Settings[key] != h.Settings[key] {
			return mismatchf("its %s is %s, and ours is %s", key, theirs.Settings[key], h.Settings[key])
		}
	}
	return nil
}

// complaints logs a fault that recurs with every dial once a minute.
type complaints struct {
	mu   sync.Mutex
	last time.Time
}

func (c *complaints) log(logger *slog.Logger, message string, cause error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if time.Since(c.last) >= time.Minute {
		c.last = time.Now()
		logger.Error(message, "cause", cause)
	}
}
