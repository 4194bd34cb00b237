package negotiate

import (
	"cmp"
	"slices"

	"holdfast/internal/model"
)

// AnswerChannel answers a floor channel with no more than was offered (TS 24.380 14.3).
func AnswerChannel(offered *model.FloorChannel, session uint64, queueing bool, priority uint32) *model.FloorChannel {
	answer := &model.FloorChannel{Queueing: offered.Queueing && queueing}
	if offered.Priority != nil {
		answer.Priority = new(min(*offered.Priority, priority))
	}
	if offered.FloorSsrc != 0 {
		answer.FloorSsrc = ServerSSRC(session)
	}
	return answer
}

// ServerSSRC returns the SSRC of our floor messages in a call.
func ServerSSRC(session uint64) uint32 { return uint32(session) }

// HasFloorControl reports whether an SDP has a floor channel that is used for floor control.
func HasFloorControl(media *model.Media) bool {
	return media.Floor != nil && !media.Floor.NoFloorControl
}

// LineOf returns the number of a stream's m= line.
func LineOf(media *model.Media, stream string, usual uint8) uint8 {
	return cmp.Or(uint8(slices.Index(media.Layout, stream)+1), usual)
}
