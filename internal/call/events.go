// Package call is the vocabulary between the dialog machine and the call
// procedures. An [Event] goes up from package sip to package fsm, and an [Effect]
// comes down. It has no CSeq, tag or timer of SIP, and no behaviour.
package call

import "holdfast/internal/model"

// Event is something that happened on a leg.
type Event interface {
	// On returns the leg, or else the session.
	On() uint64
}

type (
	// Requested is the first request of a new leg: INVITE, MESSAGE, REFER or SUBSCRIBE.
	// It needs Accept or Refuse; an INVITE may get Progress first.
	Requested struct {
		Leg     uint64
		Request *model.Message
	}
	// Modified is a re-INVITE, an UPDATE, a REFER or a renewing SUBSCRIBE. It needs Accept, Refuse or Progress at once.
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
	// FlowFailed says that our first request went by a flow that is no more, so its answer cannot arrive.
	FlowFailed struct{ Leg uint64 }
	// AnswerReceived brings the SDP answer to a later offer of ours.
	AnswerReceived struct {
		Leg   uint64
		Media *model.Media
	}
	// Confirmed says that the peer has taken in our last Reinvite, Inform, Notify or correction, if only to refuse it.
	Confirmed struct {
		Leg      uint64
		Response *model.Message
	}
	// Informed brings the body of an INFO or NOTIFY, which has had its 200.
	Informed struct {
		Leg  uint64
		Body *model.Body
	}
	// Acknowledged is a client's answer to Connect or Disconnect.
	Acknowledged struct {
		Leg    uint64
		Reason uint16
	}
	// Ended says that the peer hung up or cancelled, or cannot be reached.
	Ended struct {
		Leg  uint64
		Info *model.Info // Of its BYE.
		// Lost says that the peer did not choose this: it fell silent, or has forgotten the dialog.
		Lost bool
		// AnswerUnacknowledged says that the BYE crossed our 200 to a re-INVITE, which the client may still get.
		AnswerUnacknowledged bool
	}

	// Rejected is a request that raises distress, and that the edge or the dialog machine has refused by itself. It needs no answer.
	// Leg is 0 for a first request, and may be one that has ended.
	Rejected struct {
		Leg     uint64
		User    string
		Request *model.Message
		Cause   string // The status, and any words that go with it.
	}
	// Regrouped is the directory's answer to Regroup.
	Regrouped struct {
		Leg uint64
		Err error
	}
	// CarriedOver is the other shard's answer to CarryOver. It is on no leg.
	CarriedOver struct {
		Merge    *model.Merge
		Accepted bool
	}
	// Closed is the last event of every leg: nothing more will be sent on it.
	Closed struct{ Leg uint64 }
	// Inactive says that a session's floor has been idle for its hang time (T4).
	Inactive struct{ Session uint64 }
)

// On implements Event.
func (e Requested) On() uint64 { return e.Leg }

// On implements Event.
func (e Modified) On() uint64 { return e.Leg }

// On implements Event.
func (e Progressed) On() uint64 { return e.Leg }

// On implements Event.
func (e Answered) On() uint64 { return e.Leg }

// On implements Event.
func (e Failed) On() uint64 { return e.Leg }

// On implements Event.
func (e FlowFailed) On() uint64 { return e.Leg }

// On implements Event.
func (e AnswerReceived) On() uint64 { return e.Leg }

// On implements Event.
func (e Confirmed) On() uint64 { return e.Leg }

// On implements Event.
func (e Informed) On() uint64 { return e.Leg }

// On implements Event.
func (e Acknowledged) On() uint64 { return e.Leg }

// On implements Event.
func (e Ended) On() uint64 { return e.Leg }

// On implements Event.
func (e Rejected) On() uint64 { return e.Leg }

// On implements Event.
func (e Closed) On() uint64 { return e.Leg }

// On implements Event.
func (e Inactive) On() uint64 { return e.Session }

// On implements Event.
func (e Regrouped) On() uint64 { return e.Leg }

// On implements Event.
func (CarriedOver) On() uint64 { return 0 }
