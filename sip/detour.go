package sip

import (
	"bytes"
	"context"
	"hash/maphash"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"time"

	sipgo "github.com/emiago/sipgo/sip"

	"holdfast/internal/model"
	"holdfast/sip/internal/dialog"
	"holdfast/sip/internal/wire"
)

// A request usually goes back along its flow. There are two exceptions: a core's goes to the
// next hop that its Route names, and a large one moves from UDP to TCP (RFC 3261 18.1.1).

const (
	maxDatagram = 1300
	// detourTimeout bounds what opening a connection can add to a request's delay.
	detourTimeout = 300 * time.Millisecond
	maxQueued     = 256 // For a connection that is being opened.
)

type detours struct {
	mu      sync.Mutex
	open    map[netip.AddrPort]*detour
	refused recent[netip.AddrPort, bool]
	sent    recent[uint64, bool]           // Requests, to tell their retransmissions.
	pinned  recent[uint64, netip.AddrPort] // By Call-ID, so that a CANCEL follows its INVITE.
	hops    recent[string, *hop]
}

// detour is a TCP connection of our own opening.
type detour struct {
	conn   *connection // Nil until it is open.
	queued []*model.Outbound
}

func newDetours() *detours {
	d := &detours{open: map[netip.AddrPort]*detour{}}
	d.refused.life, d.sent.life = 5*time.Minute, dialog.TransactionTimeout*time.Millisecond
	d.pinned.life, d.hops.life = 5*time.Minute, time.Hour
	return d
}

// maxDetours leaves a fifth of the outbound connections to the partners.
func (t *transport) maxDetours() int { return t.table.maxOutbound * 4 / 5 }

// repeats reports whether the very same request has been sent before. An ACK is repeated for other reasons than silence.
func (t *transport) repeats(data []byte) bool {
	key, d := maphash.Bytes(t.edge.limits.seed, data), t.detours
	d.mu.Lock()
	defer d.mu.Unlock()
	_, again := d.sent.get(key)
	d.sent.put(key, true, time.Now())
	return again && !bytes.HasPrefix(data, []byte(wire.ACK))
}

// sendLarge prefers TCP if the client has said that it has it. Most have not, and to try would delay them,
// so then TCP is tried only when the datagram seems lost, and no NAT is in the way.
func (t *transport) sendLarge(out *model.Outbound, to netip.AddrPort) error {
	start, _, _ := bytes.Cut(out.Data, []byte("\r\n"))
	target := strings.ToLower(string(start))
	wanted := strings.Contains(target, ";transport=tcp") || strings.Contains(target, out.Flow.Remote) && t.repeats(out.Data)
	return t.sendVia(out, to, wanted)
}

// sendVia sends by a connection of ours to an address, if there is one or it is wanted, and else as the flow would.
func (t *transport) sendVia(out *model.Outbound, to netip.AddrPort, wanted bool) error {
	if t.takeDetour(out, to, wanted) {
		return nil
	}
	return t.sendWithoutDetour(out, to)
}

// takeDetour reports whether a connection of ours has taken the request, or will once it is open.
func (t *transport) takeDetour(out *model.Outbound, to netip.AddrPort, wanted bool) bool {
	d := t.detours
	d.mu.Lock()
	defer d.mu.Unlock()
	way := d.open[to]
	_, refused := d.refused.get(to)
	if way == nil && wanted && len(d.open) < t.maxDetours() && (!refused || out.Flow.Reliable()) {
		way = &detour{}
		d.open[to] = way
		go t.edge.guard.Run("opening a connection", func() { t.serveDetour(way, to) })
	}
	switch {
	case way != nil && way.conn != nil:
		return way.conn.write(overTCP(out.Data)) == nil
	case way != nil && len(way.queued) < maxQueued:
		way.queued = append(way.queued, out)
		return true
	}
	return false
}

func (t *transport) sendWithoutDetour(out *model.Outbound, to netip.AddrPort) error {
	if out.Flow.Reliable() {
		return errNoConnection
	}
	return t.udp[int(to.Port())%len(t.udp)].write(out.Data, to)
}

func overTCP(request []byte) []byte {
	return bytes.Replace(request, []byte("\r\nVia: SIP/2.0/UDP "), []byte("\r\nVia: SIP/2.0/TCP "), 1)
}

// serveDetour opens a connection, and reads it until it closes.
func (t *transport) serveDetour(way *detour, to netip.AddrPort) {
	e, d := t.edge, t.detours
	defer d.forget(way, to)
	ctx, cancel := context.WithTimeout(e.ctx, detourTimeout)
	defer cancel()
	var conn *connection
	stream, err := t.dialer().DialContext(ctx, "tcp", to.String())
	if err == nil {
		conn = t.adopt(stream, true)
	}
	if conn == nil {
		for _, out := range d.failed(way, to) {
			e.settleSend(out, t.sendWithoutDetour(out, to))
		}
		return
	}
	d.opened(way, conn)
	t.read(e.ctx, conn, stream)
}

// opened sends what was queued for a connection.
func (d *detours) opened(way *detour, conn *connection) {
	d.mu.Lock()
	defer d.mu.Unlock()
	for _, out := range way.queued {
		_ = conn.write(overTCP(out.Data)) // It has only just opened.
	}
	way.conn, way.queued = conn, nil
}

// failed notes that an address takes no connection, and returns what was queued for it.
func (d *detours) failed(way *detour, to netip.AddrPort) []*model.Outbound {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.refused.put(to, true, time.Now())
	delete(d.open, to)
	return way.queued
}

func (d *detours) forget(way *detour, to netip.AddrPort) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.open[to] == way {
		delete(d.open, to)
	}
}

// sendToCore sends a request to the first Route, or else back to where the flow came from.
func (t *transport) sendToCore(out *model.Outbound, source netip.AddrPort) error {
	var route sipgo.Uri
	if sipgo.ParseUri(wire.AddressURI(wire.OwnHeader(out.Data, "Route")), &route) != nil {
		return t.sendAmong(out, nil, source)
	}
	h := t.hopOf(route.Host, route.Port, out.Flow.Transport())
	if targets := h.targets.Load(); targets != nil {
		return t.sendAmong(out, *targets, source)
	}
	h.await(func(targets []netip.AddrPort) {
		t.edge.guard.Run("sending a message", func() { t.edge.settleSend(out, t.sendAmong(out, targets, source)) })
	})
	return nil
}

// sendAmong keeps a call with one target, and moves on to the next when a request has to be repeated (RFC 3263 4.3).
// Only trusted cores are targets, so that no Route can aim us at anything else.
func (t *transport) sendAmong(out *model.Outbound, targets []netip.AddrPort, source netip.AddrPort) error {
	e, d := t.edge, t.detours
	system := e.cfg.Directory.System()
	targets = slices.DeleteFunc(slices.Clone(targets), func(a netip.AddrPort) bool { return !e.cores.trusts(system, a.Addr()) })
	if len(targets) == 0 || !out.Flow.Reliable() && !slices.Contains(targets, source) {
		targets = append(targets, source)
	}
	call, again := maphash.String(e.limits.seed, wire.OwnHeader(out.Data, "Call-ID")), len(targets) > 1 && t.repeats(out.Data)
	target := d.pin(call, targets, again)
	if !out.Flow.Reliable() && len(out.Data) <= maxDatagram {
		return t.sendWithoutDetour(out, target)
	}
	return t.sendVia(out, target, true)
}

// pin returns the target of a call: the one that it had, or with advance the next.
func (d *detours) pin(call uint64, targets []netip.AddrPort, advance bool) netip.AddrPort {
	d.mu.Lock()
	defer d.mu.Unlock()
	last, _ := d.pinned.get(call)
	at := max(0, slices.Index(targets, last))
	if advance {
		at = (at + 1) % len(targets)
	}
	d.pinned.put(call, targets[at], time.Now())
	return targets[at]
}
