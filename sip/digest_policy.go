package sip

import (
	"strings"

	"holdfast/internal/model"
	"holdfast/sip/internal/digest"
)

// Which digest algorithms a challenge offers.
//
// A client should skip a challenge whose algorithm it does not know (RFC 8760 2.4), but common SIP phones give up instead.
// So unless the settings say otherwise, SHA-256 is offered only where there is a sign that it is wanted.

var (
	onlyMD5 = []string{model.MD5}
	// MD5 is first because older clients read no further.
	bothAlgorithms = []string{model.MD5, model.SHA256}
)

// digestPolicy returns the policy for a request that claims the owner's public identity. The owner may be nil.
func digestPolicy(r *received, system *model.System, owner *model.User) digest.Policy {
	switch {
	case len(system.DigestAlgorithms) > 0:
		return digest.Policy{Realm: system.Domain, Offered: system.DigestAlgorithms, Accepted: system.DigestAlgorithms}
	case r.usesMCPTT(system) || digest.NamesSHA256(&r.Parsed) || hasOnlySHA256(owner):
		return digest.Policy{Realm: system.Domain, Offered: bothAlgorithms, Accepted: bothAlgorithms}
	}
	return digest.Policy{Realm: system.Domain, Offered: onlyMD5, Accepted: bothAlgorithms}
}

// usesMCPTT tells an MCPTT client's request from a plain SIP phone's, without reading the body.
func (r *received) usesMCPTT(system *model.System) bool {
	if r.Preestablishes || offersMCPTT(r.Header("contact")) {
		return true
	}
	target := targetOf(r, system)
	return strings.EqualFold(target, system.ServiceIdentity) || model.SessionIn(target) != 0
}

func hasOnlySHA256(user *model.User) bool {
	return len(user.GetCredentials()) > 0 && len(user.Credentials[0].Md5) == 0
}
