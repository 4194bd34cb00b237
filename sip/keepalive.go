package sip

import (
	"strings"
	"time"

	"holdfast/internal/model"
	"holdfast/sip/internal/wire"
)

const (
	// keepAliveInterval is below the 30 s after which many NATs forget a UDP mapping.
	keepAliveInterval = 25 * time.Second
	keepAliveSteps    = 100 // A round is spread over the interval.
)

// keepFlowsOpen sends an empty line to each client that registered over UDP from behind a NAT, at an address that is served here.
func (e *Edge) keepFlowsOpen(interval time.Duration) {
	for {
		var behindNAT []*model.Flow
		e.guard.Run("listing the flows behind NAT", func() { behindNAT = e.flowsBehindNAT() })
		steps := max(1, min(keepAliveSteps, len(behindNAT)))
		for step := range steps {
			select {
			case <-e.ctx.Done():
				return
			case <-time.After(interval / time.Duration(steps)):
			}
			for _, flow := range behindNAT[step*len(behindNAT)/steps : (step+1)*len(behindNAT)/steps] {
				// If it fails, the next round makes up for it.
				e.guard.Run("sending a keep-alive", func() { _ = e.network.send(flow, wire.BlankLine) })
			}
		}
	}
}

func (e *Edge) flowsBehindNAT() (behindNAT []*model.Flow) {
	for _, place := range append(e.sockets.Floating(), e.cfg.Name) {
		for _, b := range e.cfg.Directory.BindingsAt(place, time.Now().UnixMilli()) {
			if !b.Flow.Reliable() && !b.Flow.Core && !strings.Contains(b.Contact, b.Flow.Remote) {
				behindNAT = append(behindNAT, b.Flow)
			}
		}
	}
	return behindNAT
}
