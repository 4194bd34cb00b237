// Package sip is the SIP side of a node, in two halves.
//
// The [Edge] runs on every node. It reads messages from the sockets, refuses what is
// malformed, identifies the sender, and hands each message to the leader of its
// shard, again and again until a commit has dealt with it. It serves REGISTER and
// PUBLISH itself. Start at Edge.receive in edge.go, then read admit.go and courier.go.
//
// [Dialogs] runs in that leader. It is the transaction and dialog layer of RFC 3261
// as a pure state machine, with all its state in records, so that another node can
// carry on from any point. Start at dialogs.go, then read incoming.go and outgoing.go.
//
// A flow is the way to one peer: a node, and the peer's address or connection there
// (RFC 5626). A trunk is a flow to a server that any node can reach: a partner system,
// or, as an inner flow, another shard of this cluster.
package sip
