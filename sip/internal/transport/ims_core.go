package transport

import (
	"hash/maphash"
	"net/netip"
	"slices"
	"time"

	sipgo "github.com/emiago/sipgo/sip"

	"holdfast/internal/model"
	"holdfast/sip/internal/wire"
)

// A request to an IMS core does not simply go back along its flow: it goes to the next hop that its Route names.

// sendToCore sends a request to the first router, or else back to where the flow came from.
func (t *Transport) sendToCore(out *model.Outbound, source netip.AddrPort) error {
	var route sipgo.Uri
	if sipgo.ParseUri(wire.NextHop(out.Data), &route) != nil {
		return t.sendToOneOf(out, nil, source)
	}
	h := t.nextHopOf(route.Host, route.Port, out.Flow.Transport())
	if targets := h.targets.Load(); targets != nil {
		return t.sendToOneOf(out, *targets, source)
	}
	h.await(func(targets []netip.AddrPort) {
		t.cfg.Guard.Run("sending a message", func() { t.reportIfFailed(out, t.sendToOneOf(out, targets, source)) })
	})
	return nil
}

// sendToOneOf keeps a call with one target, and moves on to the next when a request has to be repeated (RFC 3263 4.3).
// Only trusted cores are targets, so that no Route can aim us at anything else.
func (t *Transport) sendToOneOf(out *model.Outbound, targets []netip.AddrPort, source netip.AddrPort) error {
	o := t.outbound
	targets = slices.DeleteFunc(slices.Clone(targets), func(a netip.AddrPort) bool { return !t.cfg.IsCore(a.Addr()) })
	if len(targets) == 0 || !out.Flow.Reliable() && !slices.Contains(targets, source) {
		targets = append(targets, source)
	}
	call := maphash.String(o.seed, wire.OwnHeader(out.Data, "Call-ID"))
	again := len(targets) > 1 && t.isRetransmission(out.Data)
	target := o.pin(call, targets, again)
	if !out.Flow.Reliable() && len(out.Data) <= maxDatagram {
		return t.sendDatagram(out, target)
	}
	return t.sendPreferringTCP(out, target, true)
}

// pin returns the target of a call: the one that it had, or with advance the next.
func (o *outboundConns) pin(call uint64, targets []netip.AddrPort, advance bool) netip.AddrPort {
	o.mu.Lock()
	defer o.mu.Unlock()
	last, _ := o.pinned.Get(call)
	at := max(0, slices.Index(targets, last))
	if advance {
		at = (at + 1) % len(targets)
	}
	o.pinned.Put(call, targets[at], time.Now())
	return targets[at]
}
