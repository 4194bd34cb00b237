// Package fsm is the MCPTT procedures as pure state machines: [Calls] for call
// control (TS 24.379), and [Floors] for floor control (TS 24.380).
//
// They own no socket, clock, goroutine or randomness, and know nothing of CSeq or
// retransmission. Events come in with the time, in milliseconds; changed records go
// to a journal, and effects go out as data. All that must survive is in those
// records. Neither machine is safe for concurrent use.
//
// Start at Calls.requested in calls.go, which gives each new request to its procedure:
//
//	private*.go, ringing.go   private and first-to-answer calls
//	group.go, emergency.go    group calls; a group's emergency, imminent peril and alerts
//	session.go, offer.go      what all calls share: participants, and SDP
//	reconcile.go              telling each leg what it does not know yet
//	members.go, pages.go      the same for affiliated members outside the call
//	bridge*.go                the participating function, for a call controlled elsewhere
//	preestablished*.go        pre-established sessions, which are bridges
//	partner*.go               partner systems
//	floor*.go                 floor control; start at Floors.Receive
//
// A leg is one dialog, or one request outside any. A group's condition is its in-progress
// emergency or imminent peril state, and a user's distress is its own part in that, or its
// alert. A page is a MESSAGE of ours. A seat is a leg's place on a floor and on the relay.
package fsm
