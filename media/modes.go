package media

import (
	"time"

	"holdfast/internal/codec/payload"
)

// Legs of AMR may each allow other modes. A talker who keeps to the modes that all allow can be relayed to all, with no
// transcoding. So every packet asks its receiver to keep to them, in the payload's mode request (RFC 4867 4.3.1).

// modeRequestInterval paces the requests to a talker who has not taken the hint.
const modeRequestInterval = 200 * time.Millisecond

// modeTally counts a call's legs of one codec, so that a change of one leg costs the same in a call of any size.
type modeTally struct {
	legs    int32
	allowed [9]int32 // By mode.
	// common is the modes that all legs allow, and differs says that some allow more.
	common  payload.Modes
	differs bool
}

func (c *call) countModes(f payload.Format, change int32) {
	if !f.Codec.IsAMR() {
		return
	}
	t := &c.modes[f.Codec-payload.AMR]
	t.legs += change
	t.common, t.differs = 0, false
	for mode := range t.allowed {
		if f.Modes&(1<<mode) != 0 {
			t.allowed[mode] += change
		}
		if t.allowed[mode] == t.legs {
			t.common |= 1 << mode
		} else if t.allowed[mode] > 0 {
			t.differs = true
		}
	}
}

// narrowsModes reports whether a format has modes that some leg of the call does not allow, or the legs differ among themselves.
func (c *call) narrowsModes(f payload.Format) bool {
	if !f.Codec.IsAMR() {
		return false
	}
	t := &c.modes[f.Codec-payload.AMR]
	return t.differs || !f.Modes.Within(t.common)
}

// narrowModes notes the modes of a packet, and changes its mode request, if the call's legs differ in their modes.
func (l *loop) narrowModes(v *voice) {
	sender := v.sender
	if v.content != speechContent || sender.Secure || !sender.call.narrowsModes(v.format) {
		return
	}
	t := &sender.call.modes[v.format.Codec-payload.AMR]
	frames, err := payload.Unpack(l.frames[:0], v.format, v.payload())
	if err != nil {
		return
	}
	l.frames, v.modes = frames, payload.ModesIn(v.format.Codec, frames)
	if t.common == 0 {
		return
	}
	payload.LimitModeRequest(v.payload(), t.common.Highest())
	// In a duplex call the other party's voice brings the request. A talker who has the floor is sent none.
	if !v.modes.Within(t.common) && !sender.Duplex && sender.sent.Codec == v.format.Codec && l.now >= sender.nextModeRequest {
		sender.nextModeRequest = l.now + modeRequestInterval
		request := payload.Pack(nil, sender.sent, []byte{payload.NoData})
		payload.LimitModeRequest(request, t.common.Highest())
		l.sendInserted(sender, sender.PayloadType, sender.stream.timestampAt(l.now, sender.ClockRate), request, l.now)
	}
}
