package shard

import (
	"context"
	"slices"
	"time"

	"holdfast/internal/call"
	"holdfast/internal/directory"
	"holdfast/internal/model"
)

// The shard's part in the limit N6: writing to the directory who is in its groups' calls, and waiting for what others write.

// groupCallsWait is many commits long. It bounds how long distress can queue behind awaitGroupCalls.
const groupCallsWait = 100 * time.Millisecond

// setGroupCall adds to the batch's one write of group calls. It stores no reminder: a new leader compares them all anyway.
func (c *core) setGroupCall(e call.SetGroupCall) {
	b := c.batch
	if b.groupCalls == nil {
		b.groupCalls = map[directory.GroupCall]bool{}
		c.write(func(ctx context.Context) error { return c.env.PutGroupCalls(ctx, b.groupCalls) })
	}
	b.groupCalls[directory.GroupCall{User: e.User, Group: e.Group}] = e.In
}

// awaitGroupCalls lets the writes that are under way land, if they could save one of the messages from a refusal.
// A radio that changes groups sends its INVITE as soon as its BYE is answered, and the other shard's write starts only
// with that answer. A read of the directory does not wait for a write that is not committed yet, but an empty write does.
func (s *Shard) awaitGroupCalls(ctx context.Context, messages []*model.ForwardedMessage) {
	limit := int(s.Directory.System().GetMaxGroupCalls())
	atLimit := func(m *model.ForwardedMessage) bool {
		return m.Message.Method == "INVITE" && len(s.Directory.GroupCalls(m.Message.User)) >= limit
	}
	raisesDistress := func(m *model.ForwardedMessage) bool { return m.Message.RaisesDistress() }
	if limit == 0 || !slices.ContainsFunc(messages, atLimit) || slices.ContainsFunc(messages, raisesDistress) {
		return
	}
	ctx, cancel := context.WithTimeout(ctx, groupCallsWait)
	defer cancel()
	_ = s.Directory.PutGroupCalls(ctx, nil) // If it fails, the count that has been committed decides.
}
