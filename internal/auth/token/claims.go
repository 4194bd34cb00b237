package token

import (
	"errors"
	"slices"
	"strings"

	"holdfast/internal/model"
)

// claims is the payload of a token whose signature is good.
type claims map[string]any

// checkAccessToken returns why the token is not one that the issuer made for access to this service, or nil.
func (c claims) checkAccessToken(issuer *model.Issuer, wanted Scopes) error {
	switch {
	case c.hasAny("iss") && c["iss"] != issuer.Url:
		return errors.New("the token's iss is not the issuer")
	case c.isIDToken(issuer):
		return errors.New("the token is an ID token, and not an access token")
	case !c.hasAny("iss") && !c.scopes().Has(wanted):
		// TS 33.180 B.2.2 asks for no iss. The key shows who made the token, and only its scope what for.
		return errors.New("the token has neither iss nor the scope " + strings.Fields(wanted.String())[0])
	}
	return nil
}

// isIDToken tells the token that says to a client who has logged in. The same key signs it, and it has the MCPTT ID too (TS 33.180 B.2.1).
func (c claims) isIDToken(issuer *model.Issuer) bool {
	switch {
	case c["typ"] == "ID", c["token_use"] == "id":
		return true
	case c.hasAny("scope", "scp"):
		return false
	case c.hasAny("nonce", "at_hash", "c_hash"): // OpenID Connect Core 2, 3.1.3.6, 3.3.2.11
		return true
	}
	// An ID token's aud is the client. So one that has passed the check for our own audience was made for us.
	return issuer.Audience == "" && !c.hasAny("client_id") && c.hasAny("aud") && c.hasAny("sub") && c.hasAny("iat")
}

func (c claims) hasAny(names ...string) bool {
	return slices.ContainsFunc(names, func(name string) bool { return c[name] != nil })
}

// scopes reads scope as a list with spaces between (RFC 8693 4.2), or as the array that some issuers write. Some call it scp.
func (c claims) scopes() (s Scopes) {
	for _, name := range [...]string{"scope", "scp"} {
		values, isArray := c[name].([]any)
		if !isArray {
			values = []any{c[name]}
		}
		for _, value := range values {
			text, _ := value.(string)
			s |= ParseScopes(text)
		}
	}
	return s
}
