// Package model is the plain data that the other packages store, send between nodes and
// hand to each other. The types come from the .proto files here: run
// "make generate" after a change, and never reuse a field number.
package model

// Times and durations in records are milliseconds.
const (
	Second int64 = 1000
	Minute       = 60 * Second
)

// The values of an Indication.
const (
	Absent = Indication_ABSENT
	False  = Indication_FALSE
	True   = Indication_TRUE
)

// The values of a Level.
const (
	Normal        = Level_NORMAL
	ImminentPeril = Level_IMMINENT_PERIL
	Emergency     = Level_EMERGENCY
)

// The session types of an Info.
const (
	Private       = "private"
	FirstToAnswer = "first-to-answer"
	Chat          = "chat"
	Prearranged   = "prearranged"
)

// The algorithms of digest authentication, as a challenge names them (RFC 8760 2.1).
const (
	MD5    = "MD5"
	SHA256 = "SHA-256"
)

// Indicate turns a boolean into an Indication that is present.
func Indicate(b bool) Indication {
	if b {
		return True
	}
	return False
}
