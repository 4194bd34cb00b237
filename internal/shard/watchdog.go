package shard

import (
	"runtime/debug"

	"holdfast/internal/model"
)

// step offers a message to the core, and notes which, in case it is the last.
func (l *loop) step(o *model.ForwardedMessage) bool {
	l.stepping = o
	taken := l.core.receive(o, l.term.Now())
	l.stepping = nil
	return taken
}

// recoverPanic turns a panic into the end of the term. The next leader starts from the
// committed records, and the edge refuses any message that caused it, which would otherwise fell each leader in turn.
func (l *loop) recoverPanic() {
	o := l.stepping
	if o == nil {
		if cause := recover(); cause != nil { // The node's other shards, and this one's voice, go on.
			l.Logger.Error("the shard failed", "shard", l.ID, "panic", cause, "stack", string(debug.Stack()))
		}
		return
	}
	msg := o.Message
	l.Logger.Error("a message made the shard fail", "shard", l.ID, "method", msg.Method, "status", msg.Status,
		"from", msg.Flow.Remote, "panic", recover(), "stack", string(debug.Stack()))
	l.Cluster.Deliver(msg.Flow.Edge, &model.Delivery{Failed: []uint64{o.RequestId}})
}
