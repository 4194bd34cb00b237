package model

import (
	"encoding/base64"
	"slices"
	"strings"
)

// Webhook returns the webhook with a name, or nil.
func (s *System) Webhook(name string) *Webhook {
	if i := slices.IndexFunc(s.GetWebhooks(), func(w *Webhook) bool { return w.Name == name }); i >= 0 {
		return s.Webhooks[i]
	}
	return nil
}

// SigningKey returns the bytes of the secret. Standard Webhooks writes those as whsec_ and base64. It returns nil if that is malformed.
func (w *Webhook) SigningKey() []byte {
	encoded, isEncoded := strings.CutPrefix(w.Secret, "whsec_")
	if !isEncoded {
		return []byte(w.Secret)
	}
	key, err := base64.StdEncoding.DecodeString(encoded)
	if err != nil {
		return nil
	}
	return key
}
