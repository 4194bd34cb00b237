// Package sip is the SIP side of a node. It has two halves.
//
// The [Edge] runs on every node. It reads messages from the sockets, refuses what is malformed, identifies the sender,
// and forwards each message to the leader of its shard until a commit has dealt with it. It serves REGISTER and PUBLISH itself.
// [Dialogs] runs in that leader. It is the transaction and dialog layer of RFC 3261, as a pure state machine.
//
// A flow is the way to one peer: a node, and the peer's address or connection there (RFC 5626). A trunk is a flow
// to a server that any node can reach: a partner system, or another shard of this cluster, which the records call inner.
//
// This package holds the edge's decisions. A request passes through its files in this order:
//
//   - receive.go parses it, and admit.go decides whether it goes on, and to which shard.
//   - authenticate.go finds who sent a first request, partner.go does so for a partner's, and sender_trust.go for one in a dialog.
//     digest_policy.go chooses the algorithms of a challenge, and identity.go knows the spellings of an identity.
//   - gateway.go admits the calls of a telephone gateway, which has no users.
//   - overload.go sheds ordinary work, and refused_distress.go saves the alarm in a request that is refused.
//   - register.go, publish.go, login.go and location.go serve what the edge answers itself, through directory_write.go.
//     bindings.go and third_party.go have the registrar's rules, and closed_flows.go and keepalive.go follow its flows.
//   - forwarder.go takes the rest to a shard, and send.go sends what comes back. intershard.go carries SIP between shards.
//
// The layers beneath are in internal:
//
//   - wire: SIP's syntax, and the limits on one message.
//   - dialog: transactions, dialogs and their timers.
//   - transport: UDP, TCP and TLS sockets, and the limits on connections.
//   - trunk: the connections to partner systems.
//   - gateway: the addresses of telephone gateways, their probes and connections.
//   - digest: passwords.
//   - limit: rate limits, and the measures of overload.
//   - guard, metrics and siptest: recovery from panics, the metrics, and helpers for tests.
//
// What a call does is not decided here, but in package fsm.
package sip
