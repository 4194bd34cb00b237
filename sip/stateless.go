package sip

import (
	"slices"

	"holdfast/internal/model"
	"holdfast/sip/internal/wire"
)

// The responses that the edge gives by itself. It keeps nothing of them (RFC 3261 8.2.7).

// refuse answers a request at once. Anything else is dropped.
func (e *Edge) refuse(req *model.Message, fault *wire.StatusError) {
	if !wire.IsAnswerable(req) || len(req.Via) == 0 {
		e.metrics.dropped.WithLabelValues("unserved").Inc()
		return
	}
	e.send(req.Flow, e.refusalOf(req, fault))
}

func (e *Edge) refusalOf(req *model.Message, fault *wire.StatusError) []byte {
	e.metrics.refused.WithLabelValues(wire.Number(fault.Status)).Inc()
	return e.explain(req, fault)
}

func (e *Edge) explain(req *model.Message, fault *wire.StatusError) []byte {
	tail := slices.Clip(fault.Headers)
	if fault.Cause != "" {
		agent := e.cfg.Name
		if system := e.cfg.Directory.System(); system != nil {
			agent = system.Domain
		}
		tail = tail.AddWarnings(agent, &model.Warning{Code: wire.MCPTTWarning, Text: fault.Cause})
	}
	return wire.StatelessResponse(req, fault.Status, tail)
}

func (e *Edge) grant(req *model.Message, headers wire.HeaderBuf) {
	e.send(req.Flow, wire.StatelessResponse(req, 200, headers))
}
