package model

import "strings"

// AdHoc is the session type of an ad hoc group's call (TS 24.379 17).
const AdHoc = "adhoc"

const adHocPrefix = "sip:adhoc-"

// AdHocGroupID spells the ID of an ad hoc group.
func AdHocGroupID(number uint64, domain string) string {
	return adHocPrefix + FormatID(number) + "@" + domain
}

// IsAdHocGroup reports whether an identity is spelled as the ID of an ad hoc group.
func IsAdHocGroup(id string) bool {
	rest, ok := strings.CutPrefix(id, adHocPrefix)
	digits, _, _ := strings.Cut(rest, "@")
	return ok && ParseID(digits) != 0
}

// IsAdHoc reports whether an Info is about an ad hoc call or alert. A MESSAGE has no session type to say so.
func (i *Info) IsAdHoc() bool {
	return i.GetSessionType() == AdHoc || i.GetSessionType() == "" && (i.GetAdHoc() || i.GetCriteria() != "")
}

// DefaultAdHocSettings must not be changed.
var DefaultAdHocSettings = &AdHocSettings{
	MaxParticipants: 1000, MaxTalkTime: 30 * Second, HangTime: 30 * Second, EmergencyTimeout: 60 * Minute,
}

// AdHocSettings returns the settings that hold.
func (s *System) AdHocSettings() *AdHocSettings {
	if s.GetAdHoc() == nil {
		return DefaultAdHocSettings
	}
	return s.AdHoc
}
