package wire

import (
	"errors"

	"holdfast/internal/codec/body"
)

// This system has no keys, so it can neither decrypt XML nor check its signatures (TS 24.379 6.6).

const turnProtectionOff = "this system has no key management: set confidentiality-protection and integrity-protection to false"

var (
	cannotDecrypt = &StatusError{Status: 403, Cause: "140 unable to decrypt XML content", Explanation: turnProtectionOff}
	cannotVerify  = &StatusError{Status: 403, Cause: "139 integrity protection check failed", Explanation: turnProtectionOff}
	cannotTakeKey = &StatusError{Status: 403, Cause: "136 authentication of the MIKEY-SAKE I_MESSAGE failed", Explanation: turnProtectionOff}
)

// IsAboutProtection reports whether a request was refused for want of keys.
func (e *StatusError) IsAboutProtection() bool { return e.Explanation == turnProtectionOff }

// BodyError returns the refusal of a body that ReadBody cannot read.
func BodyError(err error) *StatusError {
	if errors.Is(err, body.ErrEncrypted) {
		return cannotDecrypt
	}
	return BadRequest("%v", err)
}

// CheckProtection refuses a request that is signed, or that brings the key for later ones (TS 24.379 7.3.2).
// One that concerns distress can be read, so it is served.
func (p *Parsed) CheckProtection() *StatusError {
	mayBringKey := p.Method == REGISTER || p.Method == PUBLISH || p.Method == SUBSCRIBE
	switch {
	case p.Body.GetInfo().HasIndications():
	case body.Other(p.Body, "application/vnd.3gpp.mcptt-signed+xml") != nil:
		return cannotVerify
	case mayBringKey && body.Other(p.Body, "application/mikey") != nil:
		return cannotTakeKey
	}
	return nil
}
