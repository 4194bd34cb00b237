package link

import (
	"encoding/binary"
	"time"
)

// From version 2, heartbeats measure the round trip, as RTCP's reports do (RFC 3550 6.4.1), and so need no answers.
// The call number of one is its sender's clock. Its body, if it has one, is an echo: the last reading that
// the sender received, plus the time for which it has held that. So an echo is behind by one round trip.
const echoSize = 8

// stopwatch is one end of that measurement. Its clock counts microseconds from 1.
type stopwatch struct {
	origin     time.Time
	theirs     uint64 // Zero until a reading has come.
	receivedAt uint64
}

func (w *stopwatch) clock(now time.Time) uint64 { return 1 + uint64(now.Sub(w.origin).Microseconds()) }

func (w *stopwatch) heartbeat(now time.Time) frame {
	f := frame{kind: kindHeartbeat, call: w.clock(now)}
	if w.theirs != 0 {
		f.body = binary.BigEndian.AppendUint64(nil, w.theirs+f.call-w.receivedAt)
	}
	return f
}

// receive returns the round trip, if the heartbeat shows it.
func (w *stopwatch) receive(f frame, now time.Time) (_ time.Duration, measured bool) {
	w.theirs, w.receivedAt = f.call, w.clock(now)
	if len(f.body) != echoSize {
		return 0, false
	}
	echo := binary.BigEndian.Uint64(f.body)
	return time.Duration(w.receivedAt-echo) * time.Microsecond, echo <= w.receivedAt
}

// tick has a heartbeat sent at every second call. On a busy session it waits for the next write, and so costs none.
func (s *session) tick() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.ticks++
	if s.ticks%2 == 0 {
		s.heartbeatDue = true
	}
	if s.heartbeatDue && !s.spoke {
		s.queued.Raise()
	}
	s.spoke = false
}

// appendHeartbeat adds one if it is due. The caller holds mu.
func (s *session) appendHeartbeat(batch []byte) []byte {
	due := s.heartbeatDue
	s.heartbeatDue = false
	switch {
	case !due:
		return batch
	case s.mesh.atVersion2():
		return s.stopwatch.heartbeat(time.Now()).append(batch)
	}
	return frame{kind: kindHeartbeat}.append(batch)
}

func (s *session) receiveHeartbeat(f frame) {
	s.mu.Lock()
	defer s.mu.Unlock()
	roundTrip, measured := s.stopwatch.receive(f, time.Now())
	if measured {
		s.peer.roundTrips.add(roundTrip)
	}
}
