// Package fsm is the MCPTT procedures as pure state machines: [Calls] for call
// control (TS 24.379), and [Floors] for floor control (TS 24.380).
//
// They own no socket, clock, goroutine or randomness, and know nothing of CSeq or
// retransmission. Events come in with the time, in milliseconds. Changed records go
// to a journal, and effects go out as data. All that must survive is in those
// records. Neither machine is safe for concurrent use.
//
// Start at requests.go, which gives each new request to its procedure. Every later event
// goes to its leg, whose kinds calls.go lists. The files are named by their subjects:
//
//	session.go            what all calls share, and callKind, which is what differs between them
//	call_time.go          the longest that a call may last
//	participant*.go       one leg of a call: inviting it, its SDP, and keeping it up to date
//	private*.go           private and first-to-answer calls
//	group*.go             group calls; a group's emergency, imminent peril and alerts; telling its members
//	bridge*.go            the participating function, for a call that is controlled elsewhere
//	preestablished*.go    pre-established sessions, which are bridges that outlive their calls
//	partner*.go           users, groups and aliases of partner systems
//	telephone.go          calls to and from telephones, through a gateway
//	adhoc_*.go            ad hoc calls and alerts
//	regroup*.go           regroups of groups and of users
//	short_data*.go        texts and statuses, and their receipts
//	remote_control.go     what one user asks of another's radio
//	stored_message*.go    keeping those two kinds of MESSAGE until they are delivered
//	subscription*.go      SUBSCRIBE and NOTIFY
//	refusals.go           every status and warning text
//	refused_distress.go   raising an emergency in spite of its request's refusal
//	enforce.go            what a change of the provisioning does to running calls
//	operator.go           an operator's orders; report.go and audit.go are what an operator sees
//
// Floor control is in internal/floorcontrol, SDP offer and answer in internal/negotiate,
// and the record of what a user has been told in internal/progress.
//
// A leg is one dialog, or one request outside any. A call's condition is its in-progress emergency
// or imminent peril state. A member's update is a change of its own such state, or of its alert.
package fsm
