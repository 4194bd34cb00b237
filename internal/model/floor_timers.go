package model

// The timers and counters of TS 24.380 clause 11 that the server runs, and that the service configuration tells handsets of.
const (
	EndOfMediaTime      = 4 * Second // T1
	GraceTime           = 3 * Second // T3
	IdleInterval        = Second     // T7
	IdleRepeats         = 10         // C7
	RevokeInterval      = Second     // T8
	GrantedInterval     = Second     // T20
	GrantedTries        = 3          // C20
	CallControlInterval = 2 * Second // T55 and T56
	CallControlTries    = 3          // C55 and C56
)
