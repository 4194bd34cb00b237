package model

import (
	"hash/crc32"
	"strconv"
	"strings"
)

// Legs and sessions have IDs of 64 bits: the slot, then random bits. Our tags and
// session identities spell the ID, so any node routes a message with no lookup.
const (
	slotBits      = 10
	randomBits    = 64 - slotBits
	hostTagBits   = 8
	idDigits      = 16
	sessionPrefix = "session-"
)

// NewID makes an ID in the slot. It is odd, so never 0.
func NewID(slot uint32, random uint64) uint64 {
	return uint64(slot)<<randomBits | random>>slotBits | 1
}

// Redirection returns the session identity that a 300 names. No session has it: an
// INVITE to it is a new private call.
func Redirection(id uint64) uint64 { return id&^1 | 2 }

// IsRedirection tells such an identity from a session's.
func IsRedirection(id uint64) bool { return id&3 == 2 }

// IsolatedID makes the ID of an isolated shard's leg or session. It has the tag of the node that hosts that
// shard, since two nodes may each run one. Its lowest two bits are 0, which they are in no other ID.
func IsolatedID(id uint64, host string) uint64 {
	return id&^(1<<(hostTagBits+3)-1) | hostTag(host)<<3 | 4
}

// IsIsolated reports whether an ID is an isolated shard's.
func IsIsolated(id uint64) bool { return id&7 == 4 }

// MayBeHostedBy reports whether an isolated shard's ID has a node's tag.
func MayBeHostedBy(id uint64, host string) bool { return IsolatedID(id, host) == id }

func hostTag(host string) uint64 {
	return uint64(crc32.ChecksumIEEE([]byte(host)) % (1 << hostTagBits))
}

// SlotOf returns the slot of an ID.
func SlotOf(id uint64) uint32 { return uint32(id >> randomBits) }

// FormatID spells an ID as a SIP token.
func FormatID(id uint64) string {
	digits := strconv.FormatUint(id, 16)
	return strings.Repeat("0", idDigits-len(digits)) + digits
}

// ParseID reads what FormatID wrote. Anything else gives 0.
func ParseID(s string) uint64 {
	id, err := strconv.ParseUint(s, 16, 64)
	if err != nil || len(s) != idDigits {
		return 0
	}
	return id
}

// SessionIdentity returns the MCPTT session identity, as reached at host.
func SessionIdentity(session uint64, host string) string {
	return "sip:" + sessionPrefix + FormatID(session) + "@" + host
}

// SessionIn returns the session that a URI names, or 0.
func SessionIn(uri string) uint64 {
	_, address, _ := strings.Cut(uri, ":")
	user, _, _ := strings.Cut(address, "@")
	return ParseSessionUser(user)
}

// ParseSessionUser returns the session that the user part of a URI names, or 0.
func ParseSessionUser(user string) uint64 {
	digits, ok := strings.CutPrefix(user, sessionPrefix)
	if !ok {
		return 0
	}
	return ParseID(digits)
}
