// Package uri gives each SIP identity one spelling, so that identities compare as strings.
package uri

import (
	"fmt"
	"net/url"
	"strings"
)

// MaxLength keeps an identity within one field of a floor message (TS 24.380 8.2.3.6).
const MaxLength = 255

// Canonical returns "sip:user@host" or "tel:number". It drops the port, parameters
// and headers, lowers the case of scheme and host, and undoes needless escapes
// (RFC 3261 19.1.4). The user part keeps its case.
func Canonical(s string) (string, error) {
	s = strings.TrimSpace(s)
	if len(s) > 2 && s[0] == '<' && s[len(s)-1] == '>' {
		s = s[1 : len(s)-1]
	}
	scheme, rest, _ := strings.Cut(s, ":")
	var id string
	switch strings.ToLower(scheme) {
	case "sip", "sips":
		user, host, found := strings.Cut(rest, "@")
		user, ok := canonicalUser(user)
		if !found || !ok {
			return "", fmt.Errorf("%q has no valid user part: write sip:user@host", s)
		}
		host = canonicalHost(host)
		if !ValidHost(host) {
			return "", fmt.Errorf("%q has no valid host: write sip:user@host", s)
		}
		id = "sip:" + user + "@" + host
	case "tel":
		number, ok := canonicalNumber(rest)
		if !ok {
			return "", fmt.Errorf("%q is not a telephone number", s)
		}
		id = "tel:" + number
	default:
		return "", fmt.Errorf("%q is not a sip: or tel: URI", s)
	}
	if len(id) > MaxLength {
		return "", fmt.Errorf("an identity has at most %d bytes, and this one has %d", MaxLength, len(id))
	}
	return id, nil
}

// Within is Canonical for what people type: it also takes name@host, and a bare name within the domain.
func Within(domain, text string) (string, error) {
	text = strings.TrimSpace(text)
	if !strings.Contains(text, ":") {
		text = "sip:" + text
		if !strings.Contains(text, "@") {
			text += "@" + domain
		}
	}
	return Canonical(text)
}

// Split returns the user and host of a canonical identity. A tel: identity has no host.
func Split(id string) (user, host string) {
	_, rest, _ := strings.Cut(id, ":")
	user, host, _ = strings.Cut(rest, "@")
	return user, host
}

// AsTelephone returns the tel: identity that a canonical identity stands for, or "". A SIP phone can write a
// number only as the user part of a SIP URI in its own domain (RFC 3261 19.1.6), and many leave out user=phone.
func AsTelephone(id, domain string) string {
	user, host := Split(id)
	if host != domain && !strings.HasPrefix(id, "tel:") {
		return ""
	}
	number, ok := canonicalNumber(user)
	if !ok {
		return ""
	}
	return "tel:" + number
}

// canonicalNumber drops the parameters and visual separators of what follows "tel:".
func canonicalNumber(subscriber string) (number string, ok bool) {
	number, _, _ = strings.Cut(subscriber, ";")
	number = visualSeparators.Replace(number)
	digits := strings.TrimPrefix(number, "+")
	return number, digits != "" && only(digits, "0123456789")
}

// maxDigits is the length of the longest international number (ITU-T E.164 6.1).
const maxDigits = 15

// E164 returns the international number, with its plus sign, that is the user part of a canonical identity, or "".
func E164(id string) string {
	user, _ := Split(id)
	telephone, _ := Canonical("tel:" + user) // It is "" if the user part is no number.
	if !strings.HasPrefix(telephone, "tel:+") || len(telephone) > len("tel:+")+maxDigits {
		return ""
	}
	return strings.TrimPrefix(telephone, "tel:")
}

// ValidHost reports whether host is a name, an IPv4 address or a bracketed IPv6 address, in lower case.
func ValidHost(host string) bool {
	if len(host) > 2 && host[0] == '[' && host[len(host)-1] == ']' {
		return only(host[1:len(host)-1], "0123456789abcdef:.")
	}
	return host != "" && only(host, lower+"0123456789.-_")
}

const (
	lower     = "abcdefghijklmnopqrstuvwxyz"
	userChars = lower + "ABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789-_.!~*'()&=+$,;?/" // RFC 3261 25.1
)

var visualSeparators = strings.NewReplacer("-", "", ".", "", "(", "", ")", "") // RFC 3966 3

func canonicalUser(user string) (string, bool) {
	if only(user, userChars) {
		return user, user != ""
	}
	if !only(user, userChars+"%") {
		return "", false
	}
	plain, err := url.PathUnescape(user)
	if err != nil {
		return "", false
	}
	var b strings.Builder
	for i := range len(plain) {
		if strings.IndexByte(userChars, plain[i]) >= 0 {
			b.WriteByte(plain[i])
		} else {
			fmt.Fprintf(&b, "%%%02X", plain[i])
		}
	}
	return b.String(), true
}

func canonicalHost(host string) string {
	if i := strings.IndexAny(host, ";?"); i >= 0 {
		host = host[:i]
	}
	if i := strings.LastIndexByte(host, ':'); i > strings.LastIndexByte(host, ']') {
		host = host[:i]
	}
	return strings.ToLower(host)
}

func only(s, allowed string) bool {
	for i := range len(s) {
		if strings.IndexByte(allowed, s[i]) < 0 {
			return false
		}
	}
	return true
}
