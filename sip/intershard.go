package sip

import (
	"errors"
	"strings"
	"time"

	"holdfast/internal/codec/body"
	"holdfast/internal/model"
	"holdfast/sip/internal/wire"
)

// SIP between a participating and a controlling function of this cluster. It is written and parsed
// as a client's is, though it passes no socket, and it is retransmitted as over UDP.

// maxInterShard bounds the messages that wait to be read.
const maxInterShard = 16384

// sendInterShard does not read the message itself: its caller may be a shard's loop, or hold the forwarder's lock.
func (e *Edge) sendInterShard(data []byte) {
	select {
	case e.interShard <- data:
	default:
		e.metrics.Dropped.WithLabelValues("unsendable").Inc()
	}
}

func (e *Edge) serveInterShard() {
	for {
		select {
		case <-e.ctx.Done():
			return
		case data := <-e.interShard:
			e.guard.Run("reading a message between shards", func() { e.receiveInterShard(data) })
		}
	}
}

func (e *Edge) receiveInterShard(data []byte) {
	switch msg, err := ReadInner(data, e.cfg.Name, e.cfg.Directory.System(), e.cfg.Shards.Slot); {
	case err != nil:
		e.cfg.Logger.Error("cannot read a message between shards", "error", err)
		e.refuseInterShard(data)
	case msg == nil:
	case msg.Method == wire.CANCEL && msg.Status == 0:
		e.forwarder.forwardCancel(msg, true, time.Now())
	default:
		msg.Urgent = true // What caused it was admitted already, so it is never shed, and its shard is woken at once.
		e.forward(msg, msg.Slot)
	}
}

// refuseInterShard answers a request that could not be read, or its sender would wait for half a minute.
func (e *Edge) refuseInterShard(data []byte) {
	if r, err := wire.Parse(data, &model.Flow{Edge: e.cfg.Name, Inner: true}); err == nil && wire.IsAnswerable(r.Message) {
		e.sendInterShard(wire.StatelessResponse(r.Message, 400, nil))
	}
}

// ReadInner reads what Dialogs sent to another shard or to its own, and gives it its slot. We wrote
// it, so all that it claims is believed. The message is nil if no shard has a use for it.
func ReadInner(data []byte, edge string, system *model.System, slot func(key string) uint32) (*model.Message, error) {
	r, err := wire.Parse(data, &model.Flow{Edge: edge, Inner: true})
	if err != nil {
		return nil, errors.New(err.Cause)
	}
	r.Flow.InnerSlot, r.Slot = model.SlotOf(model.ParseID(r.RemoteTag)), model.SlotOf(r.Leg)
	if r.Status != 0 {
		return r.Message, r.ReadResponse()
	}
	if err := r.ReadRequest(system); err != nil {
		return nil, errors.New(err.Cause)
	}
	if r.Leg != 0 || r.Method == wire.CANCEL {
		return r.Message, nil
	}
	if r.Method != wire.INVITE { // The ACK of an edge's refusal.
		return nil, nil
	}
	info := r.Body.Info
	r.User, r.Instance, r.Session = info.GetCallingUser(), info.GetClientId(), model.ParseSessionUser(r.RequestURI.User)
	r.Terminating = strings.EqualFold(r.RequestURI.String(), system.PreestablishedIdentity)
	if r.Terminating {
		r.User = info.GetRequestUri()
	} else if r.Body.Recipients == nil {
		r.Group = info.GetRequestUri()
	}
	if part := body.Location(r.Body); part != nil {
		r.Position, _ = body.DecodePosition(part) // A faulty one must not cost the call.
	}
	r.Slot = slotOf(r.Message, slot)
	return r.Message, nil
}
