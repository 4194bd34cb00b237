package sip

import (
	"net/netip"
	"strings"

	"holdfast/internal/codec/uri"
	"holdfast/sip/internal/wire"
)

// The other spellings that phones give an identity. One that is provisioned is always taken as it is written.

// identityIn returns the public identity that a client means by a From or To value.
func (e *Edge) identityIn(address string) string {
	written := wire.IdentityIn(address)
	directory := e.cfg.Directory
	if written == "" || directory.UserByIdentity(written) != nil {
		return written
	}
	domain := directory.System().GetDomain()
	identity := withDomain(written, domain)
	if directory.UserByIdentity(identity) != nil {
		return identity
	}
	number := uri.AsTelephone(identity, domain)
	if number != "" && directory.UserByIdentity(number) != nil {
		return number
	}
	return identity
}

// withDomain puts the domain in place of an IP address. A phone that is given only a node's address writes that as its own host.
func withDomain(identity, domain string) string {
	user, host := uri.Split(identity)
	if !isIPAddress(host) {
		return identity
	}
	return "sip:" + user + "@" + domain
}

func isIPAddress(host string) bool {
	_, err := netip.ParseAddr(strings.Trim(host, "[]"))
	return err == nil
}

// userOrGroup returns the ID of the user or group that a caller means by an identity, or "".
func (e *Edge) userOrGroup(identity string) string {
	directory := e.cfg.Directory
	for _, id := range [...]string{identity, uri.AsTelephone(identity, directory.System().Domain)} {
		if directory.Group(id) != nil || directory.User(id) != nil {
			return id
		}
		if user := directory.UserByIdentity(id); user != nil {
			return user.Id
		}
	}
	return ""
}
