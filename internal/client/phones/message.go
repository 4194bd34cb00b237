package phones

import (
	"crypto/md5"
	"encoding/hex"
	"fmt"
	"strconv"
	"strings"
)

// Message is a SIP message as servers write it: long header names, and one value a line.
type Message string

// Status is 0 for a request.
func (m Message) Status() int {
	rest, isResponse := strings.CutPrefix(string(m), "SIP/2.0 ")
	if !isResponse || len(rest) < 3 {
		return 0
	}
	status, _ := strconv.Atoi(rest[:3])
	return status
}

// all returns the values of a header.
func (m Message) all(name string) (values []string) {
	head, _, _ := strings.Cut(string(m), "\r\n\r\n")
	for line := range strings.SplitSeq(head, "\r\n") {
		if len(line) > len(name) && line[len(name)] == ':' && strings.EqualFold(line[:len(name)], name) {
			values = append(values, strings.TrimSpace(line[len(name)+1:]))
		}
	}
	return values
}

// Header returns the first value of a header, or "".
func (m Message) Header(name string) string { return between(string(m), "\r\n"+name+": ", "\r\n") }

// between returns what lies after the first opening, up to the next closing.
func between(text, opening, closing string) string {
	_, rest, _ := strings.Cut(text, opening)
	inside, _, _ := strings.Cut(rest, closing)
	return inside
}

// Nonce returns that of a 401 or 407.
func (m Message) Nonce() string { return between(string(m), `nonce="`, `"`) }

// Login is what digest credentials are made of, apart from their request.
type Login struct{ User, Realm, Password, Nonce string }

// credentials returns the value of an Authorization header, with MD5.
func (l Login) credentials(method, target string, count uint32) string {
	hash := func(parts ...string) string {
		sum := md5.Sum([]byte(strings.Join(parts, ":")))
		return hex.EncodeToString(sum[:])
	}
	nc := fmt.Sprintf("%08x", count)
	return fmt.Sprintf(`Digest username="%s", realm="%s", nonce="%s", uri="%s", response="%s", algorithm=MD5, qop=auth, nc=%s, cnonce="c"`,
		l.User, l.Realm, l.Nonce, target, hash(hash(l.User, l.Realm, l.Password), l.Nonce, nc, "c", "auth", hash(method, target)), nc)
}
