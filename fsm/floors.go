package fsm

import (
	"holdfast/fsm/internal/floorcontrol"
	"holdfast/internal/call"
	"holdfast/internal/machine/journal"
	"holdfast/internal/model"
)

type (
	// Floors is the floor control server (TS 24.380 6.3) for the calls of one shard.
	// Its output waits for no commit. A client must not be shown what could be lost, so it hears of a call's changes only after their commit.
	Floors = floorcontrol.Floors
	// FloorOutput is what the floors have produced. The talkers change before the messages go.
	FloorOutput = floorcontrol.FloorOutput
	// FloorMessage is a message for one leg.
	FloorMessage = floorcontrol.FloorMessage
	// Talker says whose voice a session relays. Leg 0 is nobody's.
	Talker = floorcontrol.Talker
)

// NewFloors carries on from stored floors with the legs that the calls have now,
// and announces every floor again. Its timers start afresh.
func NewFloors(j *journal.Journal, term uint64, stored []*model.Floor, legs []call.AddMediaLeg, now int64) *Floors {
	return floorcontrol.New(j, term, stored, legs, now)
}
