package model

// Right is something that a role may allow. Roles store the bits, so new rights go last.
type Right uint64

// The rights of a user profile (TS 24.484 8.3.2).
const (
	PrivateCall Right = 1 << iota
	ReceivePrivateCall
	AutomaticCommencement
	ManualCommencement
	ForceAutoAnswer
	FirstToAnswerCall
	AliasCall
	AliasTakeover
	PartnerCall
	BroadcastCall
	EmergencyPrivateCall
	EmergencyGroupCall
	ImminentPerilCall
	EmergencyAlert
	CancelEmergencyAlert
	CancelAnyAlert
	CancelGroupEmergency
	CancelPrivateEmergency
	CancelImminentPeril
	PhoneCall
	AdhocCall
	AdhocAlert
	RegroupRight
	ShortData
	RemoteAffiliation
	RemoteCall
	RemoteGroupChange
	CallBack
	RevokeFloor

	// AllRights includes those that are added later, apart from NamedRights.
	AllRights = ^Right(0)
	// NamedRights are those that a role has only if it names them, so that an upgrade grants nobody such a power.
	NamedRights = PhoneCall | RemoteAffiliation | RemoteCall
)

// DefaultPartnerRole is that of a partner's users, unless the partner's entry names one: all of a private call, and aliases.
var DefaultPartnerRole = &Role{
	Rights:        uint64(PrivateCall | ReceivePrivateCall | FirstToAnswerCall | AliasCall | EmergencyPrivateCall | CancelPrivateEmergency),
	FloorPriority: 100,
}

// Allows reports whether the role has the right. No role has no rights.
func (r *Role) Allows(right Right) bool {
	held := Right(r.GetRights())&^NamedRights | Right(r.GetNamedRights())
	return held&right != 0
}
