package sip

import (
	"holdfast/internal/model"
	"holdfast/sip/internal/wire"
)

// The first steps for every message that arrives.

// received is a message at the edge, with what the edge has found out about it.
type received struct {
	wire.Parsed
	identity       string // The public identity that it has proved.
	password       uint64 // The stamp of the password that proved it, or 0.
	passedShedding bool   // Overload control has let it in.
}

// receive handles one whole message. A panic loses only that message.
func (e *Edge) receive(data []byte, flow *model.Flow) {
	e.guard.Run("handling a message", func() { e.handle(data, flow) })
}

func (e *Edge) handle(data []byte, flow *model.Flow) {
	e.tapMessage(flow, data, false)
	if wire.AcknowledgesRefusal(data) {
		e.metrics.CountRequest(wire.ACK)
		return
	}
	system := e.cfg.Directory.System()
	if !flow.Browser { // A browser, or a proxy in front of the console, may share its host with a server that we trust.
		flow.Gateway = e.gatewayHosts.Identify(system, flow)
		flow.Core = flow.Partner == "" && flow.Gateway == "" && e.cores.trusts(system, flow.Host())
	}
	refused, passed := e.shedUnparsed(data, flow, system)
	if refused {
		return
	}
	r := &received{passedShedding: passed}
	err := r.Parse(data, flow)
	if err != nil {
		e.metrics.CountMalformed(flow)
	}
	switch {
	case r.Message == nil, err != nil && !wire.IsAnswerable(r.Message):
		e.metrics.Dropped.WithLabelValues("malformed").Inc()
		e.cfg.Logger.Debug("dropped a malformed SIP message", "from", flow.Remote, "cause", err.Cause)
		return
	case r.Status != 0:
		e.metrics.Responses.Inc()
		e.forwardResponse(r)
		return
	}
	e.metrics.CountRequest(r.Method)
	switch {
	case err != nil:
	case system == nil:
		err = wire.Unavailable("this node has not loaded the directory yet")
	default:
		err = e.admit(r, system)
		if err != nil && err.Status == 400 {
			e.metrics.CountMalformed(flow)
		}
		if err != nil {
			e.forwardRefusedDistress(r, err, system)
		}
	}
	if err != nil {
		e.refuse(r.Message, err)
	}
}

func (e *Edge) forwardResponse(r *received) {
	if e.trunks.OnResponse(r.Message) || e.gateways.OnResponse(r.Message) {
		return
	}
	if r.Leg == 0 {
		e.metrics.Dropped.WithLabelValues("stray").Inc()
		return
	}
	if err := r.ReadResponse(); err != nil {
		e.metrics.Dropped.WithLabelValues("malformed_body").Inc()
		e.metrics.CountMalformed(r.Flow)
	}
	e.classifySender(r)
	e.forward(r.Message, model.SlotOf(r.Leg))
}
