// Package call is the vocabulary between the dialog machine and the call
// procedures: events go up, effects come down. It has no CSeq, tag or timer of
// SIP, and no behaviour.
package call

import "holdfast/internal/model"

// Event is something that happened on a leg.
type Event interface{ event() }

type (
	// Requested is the first request of a new leg: INVITE, MESSAGE or SUBSCRIBE.
	// It needs Accept or Refuse; an INVITE may get Progress first.
	Requested struct {
		Leg     uint64
		Request *model.Message
	}
	// Modified is a re-INVITE, an UPDATE or a renewing SUBSCRIBE. It needs Accept or Refuse at once.
	Modified struct {
		Leg     uint64
		Request *model.Message
	}
	// Progressed is a provisional response to our first request.
	Progressed struct {
		Leg      uint64
		Response *model.Message
	}
	// Answered is a 2xx to our first request.
	Answered struct {
		Leg      uint64
		Response *model.Message
	}
	// Failed is the failure of our first request. Silence counts as 408.
	Failed struct {
		Leg      uint64
		Response *model.Message
	}
	// Lost says that our first request went by a flow that is no more, so its answer cannot arrive.
	Lost struct{ Leg uint64 }
	// Remapped brings the SDP answer to a later offer of ours.
	Remapped struct {
		Leg   uint64
		Media *model.Media
	}
	// Confirmed says that the peer has taken in our last Reinvite, Inform, Notify or correction.
	Confirmed struct{ Leg uint64 }
	// Ended says that the peer hung up or cancelled, or cannot be reached.
	Ended struct {
		Leg  uint64
		Info *model.Info // Of its BYE.
	}
	// Gone is the last event of every leg: nothing more will be sent on it.
	Gone struct{ Leg uint64 }
	// Inactive says that a session's floor has been idle for its hang time (T4).
	Inactive struct{ Session uint64 }
)

func (Requested) event()  {}
func (Modified) event()   {}
func (Progressed) event() {}
func (Answered) event()   {}
func (Failed) event()     {}
func (Lost) event()       {}
func (Remapped) event()   {}
func (Confirmed) event()  {}
func (Ended) event()      {}
func (Gone) event()       {}
func (Inactive) event()   {}
