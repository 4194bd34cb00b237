package shard

import (
	"cmp"
	"context"
	"iter"

	"holdfast/internal/machine/journal"
	"holdfast/internal/model"
	"holdfast/sip"
)

// What only an isolated shard does. It has the ordinary core and loop, on a term that commits to a local log.

// Evacuation says how much an isolated shard stops serving before it makes an offer.
type Evacuation int

// Each includes the one before.
const (
	EvacuateNothing Evacuation = iota
	EvacuateIdle               // The groups that have no call.
	EvacuateSilent             // Those in whose call nobody talks.
	EvacuateAll
)

// OfferPlan describes an offer.
type OfferPlan struct {
	Evacuation Evacuation
	// DropsCalls is for a log that is so old that its calls must not come back.
	DropsCalls bool
	// NamesCalls adds the calls that are still up.
	NamesCalls bool
	// IsFinal says that the offer goes to the replicated shard over the link. Only then are audit events offered, and is anything forgotten.
	IsFinal bool
}

// mergeReader is the name under which the audit log notes how far it has been merged.
const mergeReader = "merge"

// Inherit has an isolated shard serve, given the records that this node has of the replicated one.
func (s *Shard) Inherit(ctx context.Context, records iter.Seq2[string, []byte]) error {
	replicated, err := journal.Load(records)
	if err != nil {
		s.Logger.Error("cannot read this node's copy of a shard, so isolation starts without its emergencies", "shard", s.ID, "cause", err)
		replicated = &journal.Records{}
	}
	_, err = callLoop(ctx, s, func(l *loop, reply func(struct{})) {
		l.core.inherit(replicated, l.term.Now())
		reply(struct{}{})
	})
	return err
}

func (c *core) inherit(replicated *journal.Records, now int64) {
	c.now = now
	// These dialogs are only looked up. What they would send again is never drained, and their journal is never stored.
	c.formerDialogs = sip.NewDialogs(c.env, &journal.Journal{}, &journal.Records{Dialogs: replicated.Dialogs}, now)
	c.formerCseqs = map[uint64]formerAnswer{}
	c.apply(c.calls.Inherit(replicated, now))
	c.pump()
}

// StopServing undoes Inherit, for when another shard serves the same radios. The calls go on, but nobody more is invited or told.
func (s *Shard) StopServing(ctx context.Context) error {
	_, err := callLoop(ctx, s, func(l *loop, reply func(struct{})) {
		l.core.stopServing(l.term.Now())
		reply(struct{}{})
	})
	return err
}

func (c *core) stopServing(now int64) {
	c.now = now
	c.apply(c.calls.StopServing(now))
	c.pump()
}

// declines reports whether a first request has come to an isolated shard that no longer serves, and has not seen it before.
func (c *core) declines(forwarded *model.ForwardedMessage) bool {
	msg := forwarded.Message
	return forwarded.Isolated && msg.Leg == 0 && !c.calls.ServesInIsolation() && !c.dialogs.HasTransaction(msg)
}

// formerAnswer is what a request in a former dialog was told, for its retransmissions.
type formerAnswer struct {
	cseq    uint32
	content *model.Content
}

func (c *core) isInFormerDialog(msg *model.Message) bool {
	return c.formerDialogs != nil && msg.Status == 0 && msg.Leg != 0 && !model.IsIsolated(msg.Leg) && msg.RaisesDistress()
}

// receiveInFormerDialog raises what a request asks for, and refuses it. A 200 would need SDP, whose version only the dialog's
// owner may choose. 480 fails the request and leaves the call up (RFC 5057 5.1). It reports whether the sender is the dialog's peer.
func (c *core) receiveInFormerDialog(forwarded *model.ForwardedMessage) bool {
	req := forwarded.Message
	user := c.formerDialogs.Peer(req)
	if user == "" {
		return false
	}
	answer := c.formerCseqs[req.Leg]
	if answer.content == nil || req.Cseq > answer.cseq {
		effects, content := c.calls.RaiseInFormerCall(user, req, c.now)
		c.apply(effects)
		answer = formerAnswer{req.Cseq, content}
		c.formerCseqs[req.Leg] = answer
	}
	if req.Refusal == "" {
		c.dialogs.RefuseStatelessly(req, 480, answer.content)
	}
	d := c.batch.to(req.Flow.Edge)
	d.Settled = append(d.Settled, forwarded.RequestId)
	c.batch.urgent = true
	c.pump()
	return true
}

// Offer returns what another shard should merge. All of it is in the local log by then.
func (s *Shard) Offer(ctx context.Context, plan OfferPlan) (*model.Merge, error) {
	return callLoop(ctx, s, func(l *loop, reply func(*model.Merge)) { l.core.offer(plan, l.term.Now(), reply) })
}

func (c *core) offer(plan OfferPlan, now int64, reply func(*model.Merge)) {
	c.now = now
	if plan.Evacuation != EvacuateNothing {
		mayEnd := func(session uint64) bool {
			return plan.Evacuation == EvacuateAll || plan.Evacuation == EvacuateSilent && c.floors.Talker(session) == ""
		}
		c.apply(c.calls.Evacuate(mayEnd, !plan.DropsCalls, now))
		c.pump()
	}
	offer := c.calls.Offer(plan.NamesCalls)
	offer.Host = c.env.Self()
	if plan.IsFinal {
		offer.Messages = c.calls.OfferMessages()
	}
	c.batch.replies = append(c.batch.replies, func() {
		if plan.IsFinal {
			offer.Audit = c.auditLog.pull(mergeReader, c.mergedEvents)
		}
		reply(offer)
	})
}

// Merged tells an isolated shard that an offer has been committed elsewhere. It reports whether the shard is now empty.
func (s *Shard) Merged(ctx context.Context, plan OfferPlan, offer *model.Merge, answer *model.Merged) (isEmpty bool, _ error) {
	return callLoop(ctx, s, func(l *loop, reply func(bool)) { l.core.merged(plan, offer, answer, l.term.Now(), reply) })
}

func (c *core) merged(plan OfferPlan, offer *model.Merge, answer *model.Merged, now int64, reply func(isEmpty bool)) {
	c.now = now
	if plan.NamesCalls {
		c.apply(c.calls.ReleaseMoved(answer, now))
	}
	if plan.IsFinal {
		c.calls.Forget(offer)
		c.apply(c.calls.ForgetMessages(offer.Messages, now))
	}
	c.pump()
	if n := len(offer.Audit); n > 0 {
		c.mergedEvents = offer.Audit[n-1].End()
		c.auditLog.pull(mergeReader, c.mergedEvents)
		for _, chunk := range c.auditLog.trim(1) {
			c.journal.Delete(chunk)
		}
	}
	c.batch.replies = append(c.batch.replies, func() {
		reply(c.calls.IsEmpty() && c.dialogs.Len() == 0 && c.mergedEvents == c.nextEvent && c.journal.Len() == 0)
	})
}

// merge takes in an isolated shard's offer. Its audit events are numbered, so each is taken once, however often it is offered.
func (c *core) merge(from *model.Merge) *model.Merged {
	mark := cmp.Or(c.mergeMarks[from.Host], &model.MergeMark{})
	if mark.Isolation != from.Isolation {
		mark = &model.MergeMark{Host: from.Host, Isolation: from.Isolation}
	}
	for _, chunk := range from.Audit {
		if chunk.First < mark.NextEvent {
			continue
		}
		for _, e := range chunk.Events {
			c.journal.Note(e)
		}
		mark.NextEvent = chunk.End()
		c.mergeMarks[from.Host] = mark
		c.journal.Put(mark)
	}
	effects, merged := c.calls.Merge(from, c.now)
	c.apply(effects)
	c.pump()
	c.batch.urgent = true
	return merged
}
