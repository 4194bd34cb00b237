// Package progress keeps track of what a receiver has been told of a state that has versions, such as a group's emergency.
//
// A receiver believes whichever message it got last. Messages may be lost, may overtake each other when they take
// different ways, and may go through a proxy that answers before it has passed them on. The invariant is:
//
//	Once the requests in flight have been dealt with, the receiver believes a version no older than Known.
//
// So the sender sends the present state for as long as Lacks holds, and the receiver ends up with that state.
// To keep the invariant, the sender has two duties:
//
//   - When a request that stated an old version can no longer arrive, call Overtaken on the receiver's other ways.
//   - When a way ends, call Overtaken with its Known on those that remain.
package progress

// ProbeInterval is how long a proxy has to pass a version on, in milliseconds, before it is asked whether it has.
const ProbeInterval = 10_000

// Progress is one way to one receiver. It is a view of fields in a stored record, so the caller must store that after a change.
type Progress struct {
	// Acked is the version that was last confirmed.
	Acked *uint64
	// InFlight is the version that the request on its way states. It is nil if there is no such request.
	InFlight *uint64
	// These are set only for a way through a proxy. While ProbeAt is not 0, Acked
	// has been confirmed only by the proxy, and Sure is what the receiver itself has.
	Sure    *uint64
	ProbeAt *int64
}

// Lacks reports whether a version still has to be sent.
func (p Progress) Lacks(version uint64) bool { return *p.Acked != version }

// Known returns the version that the receiver itself is known to have.
func (p Progress) Known() uint64 {
	if p.ProbeAt != nil && *p.ProbeAt != 0 {
		return min(*p.Sure, *p.Acked)
	}
	return *p.Acked
}

// Set records a version that the receiver has by other means, as when its own request made that version.
func (p Progress) Set(version uint64) { *p.Acked = version }

// Stated records a version that went out in the message which opens the way. If that is lost, so is the way.
func (p Progress) Stated(version uint64, now int64) {
	if p.Lacks(version) {
		p.doubt(now)
	}
	*p.Acked = version
}

// Confirm takes the answer to the request in flight. pending is a proxy's word that it still has something to pass on.
func (p Progress) Confirm(pending bool, now int64) {
	switch {
	// A proxy of the first release never says pending, so a new version is doubted whatever the answer says.
	case pending || p.Lacks(*p.InFlight):
		p.doubt(now)
	case p.ProbeDue(now):
		p.Trust()
	}
	*p.Acked = *p.InFlight
}

// Overtaken records that a message which stated an old version may have arrived after all others.
// That includes the request in flight, whose answer may merely be slow.
func (p Progress) Overtaken(version uint64) {
	if p.ProbeAt != nil && *p.ProbeAt != 0 {
		*p.Sure = min(*p.Sure, version)
	}
	*p.Acked = min(*p.Acked, version)
	if p.InFlight != nil {
		*p.InFlight = min(*p.InFlight, version)
	}
}

// ProbeDue reports whether it is time to ask the proxy, by a request that states nothing new.
func (p Progress) ProbeDue(now int64) bool {
	return p.ProbeAt != nil && *p.ProbeAt != 0 && *p.ProbeAt <= now
}

// Trust takes it that the proxy has passed everything on.
func (p Progress) Trust() { *p.ProbeAt = 0 }

func (p Progress) doubt(now int64) {
	if p.ProbeAt != nil {
		*p.Sure, *p.ProbeAt = p.Known(), now+ProbeInterval
	}
}
