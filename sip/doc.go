// Package sip is the session border.
//
// The Edge runs on every node. It reads messages from the sockets, refuses what is
// malformed, identifies the sender, and hands each message to the leader of its
// shard, again and again until a commit has dealt with it.
//
// Dialogs runs in that leader. It is the transaction and dialog layer of RFC 3261
// as a pure state machine, with all its state in records, so that another node can
// carry on from any point.
package sip

// The methods that we serve.
const (
	invite    = "INVITE"
	ack       = "ACK"
	cancel    = "CANCEL"
	bye       = "BYE"
	options   = "OPTIONS"
	register  = "REGISTER"
	update    = "UPDATE"
	prack     = "PRACK"
	info      = "INFO"
	message   = "MESSAGE"
	publish   = "PUBLISH"
	subscribe = "SUBSCRIBE"
	notify    = "NOTIFY"
	refer     = "REFER"

	allowed = "INVITE, ACK, CANCEL, BYE, OPTIONS, REGISTER, UPDATE, PRACK, INFO, MESSAGE, PUBLISH, SUBSCRIBE, NOTIFY, REFER"
)
