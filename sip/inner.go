package sip

import (
	"errors"
	"strings"
	"time"

	"holdfast/internal/codec/body"
	"holdfast/internal/model"
	"holdfast/sip/internal/wire"
)

// SIP between a participating and a controlling function of this cluster. It takes the
// way that a client's does, less the socket, and is retransmitted as over UDP.

// maxInner bounds the messages that wait to be read.
const maxInner = 16384

// sendInner does not read the message itself: its caller may be a shard's loop, or hold the courier's lock.
func (e *Edge) sendInner(data []byte) {
	select {
	case e.inner <- data:
	default:
		e.metrics.dropped.WithLabelValues("unsendable").Inc()
	}
}

func (e *Edge) serveInner() {
	for {
		select {
		case <-e.ctx.Done():
			return
		case data := <-e.inner:
			e.guard.Run("reading a message between shards", func() { e.receiveInner(data) })
		}
	}
}

func (e *Edge) receiveInner(data []byte) {
	switch msg, err := ReadInner(data, e.cfg.Name, e.cfg.Directory.System(), e.cfg.Shards.Slot); {
	case err != nil:
		e.cfg.Logger.Error("cannot read a message between shards", "error", err)
		e.refuseInner(data)
	case msg == nil:
	case msg.Method == wire.CANCEL && msg.Status == 0:
		e.courier.carryCancel(msg, true, time.Now())
	default:
		msg.Urgent = true // What caused it was admitted already, so it is never shed.
		e.courier.carry(msg, msg.Slot)
	}
}

// refuseInner answers a request that could not be read, or its sender would wait for half a minute.
func (e *Edge) refuseInner(data []byte) {
	if r, fault := wire.Parse(data, &model.Flow{Edge: e.cfg.Name, Inner: true}); fault == nil && wire.IsAnswerable(r.Message) {
		e.sendInner(wire.StatelessResponse(r.Message, 400, nil))
	}
}

// ReadInner reads what Dialogs sent to another shard or to its own, and gives it its slot. We wrote
// it, so all that it claims is believed. The message is nil if no shard has a use for it.
func ReadInner(data []byte, edge string, system *model.System, slot func(key string) uint32) (*model.Message, error) {
	r, fault := wire.Parse(data, &model.Flow{Edge: edge, Inner: true})
	if fault == nil {
		r.Flow.InnerSlot = model.SlotOf(model.ParseID(r.RemoteTag))
	}
	switch {
	case fault != nil:
	case r.Status != 0:
		r.Slot = model.SlotOf(r.Leg)
		return r.Message, r.ReadResponse()
	default:
		fault = r.ReadRequest(system)
	}
	if fault != nil {
		return nil, errors.New(fault.Cause)
	}
	r.Slot = model.SlotOf(r.Leg)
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
