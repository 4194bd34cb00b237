// Package dialog is the transaction and dialog layer of SIP (RFC 3261 12 to 17) for one shard, as a pure state machine.
// It has no socket, clock or goroutine, and keeps all its state in records, so another node can carry on from any point.
//
// A leg is one dialog, or one request outside any dialog. Messages go in by [Dialogs.Receive], and come out as events for
// the call procedures. Their effects go in by [Dialogs.Apply], and come out as messages. Start at dialogs.go.
//
//   - incoming.go handles the peer's requests and our responses, and outgoing.go our requests and the peer's responses.
//   - provisional.go has our 18x and their PRACKs, and forks.go the peer's.
//   - identity.go says whom our messages name, and sender.go whether a message really comes from a dialog's peer.
//   - gateway.go has what differs on a leg to a telephone gateway.
//   - release.go ends a leg, by CANCEL or BYE.
//   - timers.go has retransmissions, timeouts and probes, and session_timer.go has RFC 4028.
//   - flows.go finds the ways to a device, and failover.go moves a leg between them when a node dies or comes back.
//   - rejected.go passes on the distress in a request that SIP's own rules refuse.
//   - notify.go sends a subscription's state, and resource_priority.go corrects Resource-Priority before a 200.
package dialog
