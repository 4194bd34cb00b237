package sip

import (
	"errors"
	"slices"

	"holdfast/internal/model"
	"holdfast/sip/internal/gateway"
	"holdfast/sip/internal/transport"
	"holdfast/sip/internal/trunk"
	"holdfast/sip/internal/wire"
)

// Deliver sends the messages that a leader has committed, and stops forwarding those that it has dealt with.
func (e *Edge) Deliver(d *model.Delivery) {
	for _, out := range d.Messages {
		e.guard.Run("sending a message", func() {
			e.network.markAuthenticated(out.Flow) // A shard sends only to a peer that it has accepted.
			e.onSendError(out, e.trySend(out.Flow, out.Data))
		})
	}
	e.guard.Run("settling messages", func() { e.forwarder.settle(d) })
}

func (e *Edge) send(flow *model.Flow, data []byte) {
	_ = e.trySend(flow, data) // A failure is counted, and the peer will ask again.
}

func (e *Edge) trySend(flow *model.Flow, data []byte) error {
	if flow.Inner {
		e.sendInterShard(data)
		return nil
	}
	e.tapMessage(flow, data, true) // This comes first, or the tap could see the peer's answer before it.
	if err := e.network.send(flow, data); err != nil {
		e.metrics.Dropped.WithLabelValues("unsendable").Inc()
		e.cfg.Logger.Debug("cannot send a SIP message", "to", flow.Remote, "error", err)
		return err
	}
	e.metrics.Sent.Inc()
	return nil
}

// onSendError fails a shard's request if err says that it cannot arrive. A lost datagram is left to its retransmission.
func (e *Edge) onSendError(out *model.Outbound, err error) {
	switch {
	case errors.Is(err, transport.ErrNoConnection):
		e.failLocally(out, &wire.StatusError{Status: 480})
	case errors.Is(err, trunk.ErrFull), errors.Is(err, gateway.ErrUnreachable):
		e.failLocally(out, wire.Unavailable(err.Error()))
	}
}

// failLocally fails a request of ours that cannot be sent, so that nobody waits for its timeout (RFC 3261 8.1.3.1).
func (e *Edge) failLocally(out *model.Outbound, why *wire.StatusError) {
	if r, err := wire.Parse(out.Data, out.Flow); err == nil && wire.IsAnswerable(r.Message) {
		e.receive(e.errorResponse(r.Message, why), out.Flow.CloneVT())
	}
}

// The responses that the edge gives by itself. It keeps nothing of them (RFC 3261 8.2.7).

// refuse answers a request at once. Anything else is dropped.
func (e *Edge) refuse(req *model.Message, err *wire.StatusError) {
	if !wire.IsAnswerable(req) || len(req.Via) == 0 {
		e.metrics.Dropped.WithLabelValues("unserved").Inc()
		return
	}
	e.metrics.Refused.WithLabelValues(wire.Number(err.Status)).Inc()
	e.noteRefusal(req, err)
	e.send(req.Flow, e.errorResponse(req, err))
}

func (e *Edge) errorResponse(req *model.Message, err *wire.StatusError) []byte {
	tail := slices.Clip(err.Headers)
	if err.Cause != "" {
		agent := e.cfg.Name
		if system := e.cfg.Directory.System(); system != nil {
			agent = system.Domain
		}
		tail = tail.AddWarnings(agent, &model.Warning{Code: wire.MCPTTWarning, Text: err.Cause})
		if err.Explanation != "" {
			tail = tail.AddWarnings(agent, &model.Warning{Code: wire.MCPTTWarning, Text: err.Explanation})
		}
	}
	return wire.StatelessResponse(req, err.Status, tail)
}

func (e *Edge) sendTrying(req *model.Message) {
	e.send(req.Flow, wire.StatelessResponse(req, 100, nil))
}

func (e *Edge) sendOK(req *model.Message, headers wire.HeaderBuf) {
	e.send(req.Flow, wire.StatelessResponse(req, 200, headers))
}
