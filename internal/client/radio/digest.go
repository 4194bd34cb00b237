package radio

import (
	"fmt"
	"strings"
	"sync"

	"github.com/emiago/sipgo/sip"
	"github.com/icholy/digest"
)

// digester answers challenges (RFC 3261 22, RFC 8760).
type digester struct {
	username string
	cfg      *Config

	mu        sync.Mutex
	challenge *digest.Challenge
	count     int
}

// usernameOf gives user@host, or the number of a tel: URI.
func usernameOf(identity sip.Uri) string {
	if identity.Scheme == "tel" {
		return identity.Raw()
	}
	return identity.User + "@" + identity.Host
}

// setChallenge takes the challenge for the radio's algorithm from a 401 or 407.
func (d *digester) setChallenge(res Message) error {
	algorithm, name := "MD5", "Proxy-Authenticate"
	if d.cfg.SHA256 {
		algorithm = "SHA-256"
	}
	if res.Status == sip.StatusUnauthorized {
		name = "WWW-Authenticate"
	}
	for _, h := range res.raw.GetHeaders(name) {
		if challenge, err := digest.ParseChallenge(h.Value()); err == nil && strings.EqualFold(challenge.Algorithm, algorithm) {
			d.mu.Lock()
			defer d.mu.Unlock()
			d.challenge, d.count = challenge, 0
			return nil
		}
	}
	return fmt.Errorf("no %s challenge: %w", algorithm, &Refusal{res})
}

// sign adds credentials under the latest nonce, if there is one.
func (d *digester) sign(req *sip.Request) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.challenge == nil {
		return nil
	}
	d.count++
	credentials, err := digest.Digest(d.challenge, digest.Options{
		Method: string(req.Method), URI: req.Recipient.String(), Count: d.count,
		Username: d.username, Password: d.cfg.Password,
	})
	if err != nil {
		return err
	}
	name := "Proxy-Authorization"
	if req.Method == sip.REGISTER {
		name = "Authorization"
	}
	req.AppendHeader(sip.NewHeader(name, credentials.String()))
	return nil
}
