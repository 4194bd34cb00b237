package fsm

import "holdfast/internal/model"

// The longest that a call may last: TNG3 for a group's (TS 24.379 6.3.3.5), and the like for a private one (6.3.8.2).

const privateCallExpiry = "private-call-expiry" // A release-reason of TS 24.379 annex F.1.

func (s *session) maxCallTime() int64 {
	if s.Group != "" {
		return s.calls.config(s.Group).GetMaxCallTime()
	}
	return s.calls.env.System().PrivateMaxCallTime
}

// startCallTime starts the timer, if there is a limit and the timer is not running. Ringing does not count.
func (s *session) startCallTime() {
	if limit := s.maxCallTime(); limit != 0 && s.EndsAt == 0 {
		s.EndsAt = s.calls.now + limit
		s.store()
		s.calls.deadlines.Set(s, s.EndsAt)
	}
}

// expire never cuts off an emergency or an imminent peril. Such a call is given the whole time again.
func (s *session) expire() {
	switch {
	case s.condition().Level != model.Normal || s.maxCallTime() == 0:
		s.EndsAt = 0
		s.store()
		s.startCallTime()
	case s.Group == "":
		s.end(&model.Info{ReleaseReason: privateCallExpiry})
	default:
		s.end(nil)
	}
}
