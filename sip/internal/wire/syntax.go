package wire

import (
	"bytes"
	"iter"
	"strings"

	"holdfast/internal/codec/uri"
)

// Split yields the trimmed, non-empty pieces of a header value between separators
// that stand outside quotes and angle brackets.
func Split(value string, separator byte) iter.Seq[string] {
	return func(yield func(string) bool) {
		for value != "" {
			var piece string
			piece, value = Cut(value, separator)
			if piece != "" && !yield(piece) {
				return
			}
		}
	}
}

// Cut returns the first piece, trimmed, and what follows its separator.
func Cut(value string, separator byte) (piece, rest string) {
	end, _ := endOfPiece(value, separator)
	return strings.TrimSpace(value[:end]), value[min(end+1, len(value)):]
}

// enclosing has the bytes that open, close or escape something. Most bytes are none of them, and need only this one test.
var enclosing = [256]bool{'"': true, '\\': true, '<': true, '>': true}

// endOfPiece returns the index of the first separator, or else the length. open says that a quote or a bracket is not closed by then.
func endOfPiece(value string, separator byte) (end int, open bool) {
	quoted, bracketed := false, false
	for i := 0; i < len(value); i++ {
		switch c := value[i]; {
		case !enclosing[c] && c != separator:
		case quoted && c == '\\':
			i++
		case c == '"' && !bracketed:
			quoted = !quoted
		case quoted:
		case c == '<' || c == '>':
			bracketed = c == '<'
		case c == separator && !bracketed:
			return i, false
		}
	}
	return len(value), quoted || bracketed
}

// param finds a parameter, in any letter case, in a list such as "a=1;b". Its value is unquoted.
func param(list string, separator byte, name string) (value string, found bool) {
	for piece := range Split(list, separator) {
		key, value, _ := strings.Cut(piece, "=")
		if strings.EqualFold(strings.TrimSpace(key), name) {
			return Unquote(strings.TrimSpace(value)), true
		}
	}
	return "", false
}

// AddressParam finds a header parameter: one that follows the address, or the first token.
func AddressParam(value, name string) (string, bool) {
	_, params := Cut(value, ';')
	return param(params, ';', name)
}

// AddressURI returns the URI of a name-addr or addr-spec, as written (RFC 3261 20.10).
func AddressURI(value string) string {
	address, _ := Cut(value, ';')
	return uriOf(address)
}

// uriOf is AddressURI for an address that is trimmed, and has no header parameters.
func uriOf(address string) string {
	if open := strings.LastIndexByte(address, '<'); open >= 0 && strings.HasSuffix(address, ">") {
		return strings.TrimSpace(address[open+1 : len(address)-1])
	}
	return address
}

// Unquote returns the text of a quoted string. Any other value is returned as it is.
func Unquote(s string) string {
	if len(s) < 2 || s[0] != '"' || s[len(s)-1] != '"' {
		return s
	}
	s = s[1 : len(s)-1]
	if !strings.Contains(s, `\`) {
		return s
	}
	var b strings.Builder
	for i := 0; i < len(s); i++ {
		if s[i] == '\\' && i+1 < len(s) {
			i++
		}
		b.WriteByte(s[i])
	}
	return b.String()
}

// hasToken reports whether a comma-separated list holds the token, in any letter case.
func hasToken(list, token string) bool {
	_, found := param(list, ',', token)
	return found
}

// FirstToken returns a value without its parameters, in lower case.
func FirstToken(value string) string {
	token, _ := Cut(value, ';')
	return strings.ToLower(token)
}

// LeadingNumber reads the digits that open a value such as "1800;refresher=uac".
// It saturates at 2^32-1, as RFC 3261 20.19 asks.
func LeadingNumber(value string) (n uint32, ok bool) {
	var sum uint64
	digits := 0
	for ; digits < len(value) && '0' <= value[digits] && value[digits] <= '9'; digits++ {
		sum = min(sum*10+uint64(value[digits]-'0'), 1<<32-1)
	}
	rest := strings.TrimLeft(value[digits:], " \t")
	return uint32(sum), digits > 0 && (rest == "" || rest[0] == ';' || rest[0] == '(')
}

func hasControl(s string) bool {
	return strings.ContainsFunc(s, func(r rune) bool { return r < ' ' && r != '\t' || r == 0x7f })
}

// IdentityIn returns the identity in an address header, or "".
func IdentityIn(value string) string {
	id, _ := uri.Canonical(AddressURI(value))
	return id
}

// OwnHeader returns the first value of a header without parsing the message. It finds only the spelling that we write.
func OwnHeader(data []byte, name string) string {
	head, _, _ := bytes.Cut(data, BlankLine)
	_, rest, _ := bytes.Cut(head, []byte("\r\n"+name+": "))
	value, _, _ := bytes.Cut(rest, []byte("\r\n"))
	return string(value)
}
