package trace

import (
	"bytes"
	"regexp"
)

var (
	// A core's REGISTER may enclose the radio's, so these are looked for in the body too.
	authorization = regexp.MustCompile(`(?im)^(?:proxy-)?authorization\s*:\s*(\S*)(.*(?:\n[ \t].*)*)`)
	// The parameters of Digest that help to find a fault, and give nothing away.
	harmless = regexp.MustCompile(`(?i)(?:^|,)\s*(?:(?:username|realm|uri|algorithm|qop|nc|nonce|cnonce|opaque)` +
		`\s*=\s*(?:"[^"]*"|[^\s,]*)|[a-z-]+\s*=)`)
	accessToken = regexp.MustCompile(`(?is)<[\w.:-]*access-token[^>]*>(.*?)(?:</[\w.:-]*access-token|$)`)
	tag         = regexp.MustCompile(`</?[\w.:-]+(?:\s[^<>]*)?>|<!\[CDATA\[|\]\]>`)
	// Keys of SRTP (RFC 4568, RFC 4567, RFC 4566 5.12), and those of IMS AKA (TS 24.229 7.2A.1).
	key = regexp.MustCompile(`(?im)(?:inline:|^a=key-mgmt:\S+ |^k=|\b[ci]k=")([^\s|"]+)`)
)

// Mask returns a copy of a message with x in place of its credentials, tokens and keys. Its length stays, so Content-Length holds.
func Mask(data []byte) []byte {
	data = bytes.Clone(data)
	for _, found := range authorization.FindAllSubmatch(data, -1) { // What it finds is part of data.
		switch scheme, rest := found[1], found[2]; {
		case bytes.EqualFold(scheme, []byte("Digest")):
			overwrite(rest, harmless)
		case bytes.EqualFold(scheme, []byte("Bearer")):
			overwrite(rest, nil)
		default:
			overwrite(scheme, nil)
			overwrite(rest, nil)
		}
	}
	for _, found := range accessToken.FindAllSubmatch(data, -1) {
		overwrite(found[1], tag)
	}
	for _, found := range key.FindAllSubmatch(data, -1) {
		overwrite(found[1], nil)
	}
	return data
}

// overwrite overwrites all but space, quotes and what is spared.
func overwrite(text []byte, spare *regexp.Regexp) {
	var spared [][]int
	if spare != nil {
		spared = spare.FindAllIndex(text, -1)
	}
	for i := 0; i < len(text); i++ {
		if len(spared) > 0 && spared[0][0] == i {
			i, spared = spared[0][1]-1, spared[1:]
		} else if text[i] > ' ' && text[i] != '"' {
			text[i] = 'x'
		}
	}
}
