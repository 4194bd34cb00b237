package body

import (
	"bytes"
	"strconv"

	"holdfast/internal/model"
)

// Many phones and gateways send their keys in an INFO. No RFC defines the two bodies for that (RFC 6086 2 calls them legacy):
// one has lines such as "Signal=5" and "Duration=160", and the other only the key.

const (
	dtmfRelayType = "application/dtmf-relay"
	dtmfType      = "application/dtmf"

	// dtmfKeys is in the order of the event codes of RFC 4733 3.2, which some senders write in place of the key.
	dtmfKeys = "0123456789*#ABCD"
)

// Digit returns the key that the body of an INFO reports: '0' to '9', '*', '#', or 'A' to 'D'.
func Digit(b *model.Body) (digit byte, ok bool) {
	if part := Other(b, dtmfType); part != nil {
		return parseKey(part.Content)
	}
	for line := range bytes.Lines(Other(b, dtmfRelayType).GetContent()) {
		name, value, _ := bytes.Cut(line, []byte("="))
		if bytes.EqualFold(bytes.TrimSpace(name), []byte("Signal")) {
			return parseKey(value)
		}
	}
	return 0, false
}

// parseKey reads a key or its event code.
func parseKey(text []byte) (digit byte, ok bool) {
	text = bytes.TrimSpace(text)
	code, err := strconv.ParseUint(string(text), 10, 4)
	if err == nil {
		return dtmfKeys[code], true
	}
	key := bytes.ToUpper(text)
	if len(key) == 1 && bytes.ContainsAny(key, dtmfKeys) {
		return key[0], true
	}
	return 0, false
}
