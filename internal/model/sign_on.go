package model

import (
	"crypto/rand"
	"crypto/sha256"
	"crypto/subtle"
	"encoding/base64"
	"strings"
)

const (
	// PersonPrefix begins the name of the token of a person who has signed on. No other token's name has a colon.
	PersonPrefix = "sso:"
	// SignOnPrefix begins the text of such a token. The person's name follows in base64, since a header holds only ASCII.
	SignOnPrefix = "hft." + PersonPrefix
)

// NewSignOnText returns what a person's browser sends as its token, and the digest of that.
func NewSignOnText(person string) (text string, digest []byte) {
	text = SignOnPrefix + base64.RawURLEncoding.EncodeToString([]byte(person)) + "." + rand.Text()
	sum := sha256.Sum256([]byte(text))
	return text, sum[:]
}

// TokenNameOfSignOn returns the name of the token that such a text claims to be of.
func TokenNameOfSignOn(text string) string {
	encoded, _, _ := strings.Cut(strings.TrimPrefix(text, SignOnPrefix), ".")
	person, _ := base64.RawURLEncoding.DecodeString(encoded) // Other text names nobody.
	return PersonPrefix + string(person)
}

// SignOnOf returns the sign-on that has this text, which may have expired, or nil.
func (t *Token) SignOnOf(text string) *SignOn {
	digest := sha256.Sum256([]byte(text))
	for _, s := range t.GetSignOns() {
		if subtle.ConstantTimeCompare(s.Sha256, digest[:]) == 1 {
			return s
		}
	}
	return nil
}
