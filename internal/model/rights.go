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

	// AllRights includes those that are added later.
	AllRights = ^Right(0)
)

// Allows reports whether the role has the right. No role has no rights.
func (r *Role) Allows(right Right) bool { return Right(r.GetRights())&right != 0 }
