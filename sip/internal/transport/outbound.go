package transport

import (
	"bytes"
	"context"
	"hash/maphash"
	"net/netip"
	"strings"
	"sync"
	"time"

	"holdfast/internal/model"
	"holdfast/sip/internal/limit"
	"holdfast/sip/internal/wire"
)

// We open TCP connections of our own for requests that are too large for UDP (RFC 3261 18.1.1),
// and for those to a core whose own connection has closed.

const (
	// maxDatagram is the size above which a request should not go over UDP (RFC 3261 18.1.1).
	maxDatagram = 1300
	// retransmissionTime is how long a request is retransmitted (RFC 3261 17.1.1.2).
	retransmissionTime = 32 * time.Second
	// dialTCPTimeout bounds what opening a connection can add to a request's delay.
	dialTCPTimeout = 300 * time.Millisecond
	maxQueued      = 256 // Requests that wait for one connection to open.
)

// outboundConns is what is known of the addresses that we send requests to.
type outboundConns struct {
	seed maphash.Seed

	mu       sync.Mutex
	open     map[netip.AddrPort]*outboundConn
	refused  limit.TTLMap[netip.AddrPort, bool]   // Addresses that took no connection.
	sent     limit.TTLMap[uint64, bool]           // The hashes of requests, to tell their retransmissions.
	pinned   limit.TTLMap[uint64, netip.AddrPort] // By the hash of the Call-ID, so that a CANCEL follows its INVITE.
	nextHops limit.TTLMap[string, *nextHop]
}

// outboundConn is a TCP connection of our own opening.
type outboundConn struct {
	conn   *Conn // Nil until it is open.
	queued []*model.Outbound
}

func newOutboundConns() *outboundConns {
	o := &outboundConns{seed: maphash.MakeSeed(), open: map[netip.AddrPort]*outboundConn{}}
	o.refused.Life, o.sent.Life = 5*time.Minute, retransmissionTime
	o.pinned.Life, o.nextHops.Life = 5*time.Minute, time.Hour
	return o
}

// maxOutboundConns leaves a fifth of the outbound connections to the partners.
func (t *Transport) maxOutboundConns() int { return t.table.maxOutbound * 4 / 5 }

// isRetransmission reports whether the very same request has been sent before, which suggests that it was lost.
// An ACK never counts, because it is repeated for other reasons than silence.
func (t *Transport) isRetransmission(data []byte) bool {
	o := t.outbound
	key := maphash.Bytes(o.seed, data)
	o.mu.Lock()
	defer o.mu.Unlock()
	_, again := o.sent.Get(key)
	o.sent.Put(key, true, time.Now())
	return again && !bytes.HasPrefix(data, []byte(wire.ACK))
}

// sendLarge prefers TCP if the client's Contact asks for it. Most clients do not listen on TCP, and to try would delay them.
// So for those TCP is tried only when the datagram seems lost, and the Contact shows that no NAT is in the way.
func (t *Transport) sendLarge(out *model.Outbound, to netip.AddrPort) error {
	start, _, _ := bytes.Cut(out.Data, []byte("\r\n"))
	target := strings.ToLower(string(start))
	wanted := strings.Contains(target, ";transport=tcp") || strings.Contains(target, out.Flow.Remote) && t.isRetransmission(out.Data)
	return t.sendPreferringTCP(out, to, wanted)
}

// sendPreferringTCP sends by a connection of ours to an address, if there is one or it is wanted, and else as the flow would.
func (t *Transport) sendPreferringTCP(out *model.Outbound, to netip.AddrPort, wanted bool) error {
	if t.sendOutbound(out, to, wanted) {
		return nil
	}
	return t.sendDatagram(out, to)
}

// sendOutbound reports whether a connection of ours has taken the request, or will once it is open.
func (t *Transport) sendOutbound(out *model.Outbound, to netip.AddrPort, wanted bool) bool {
	o := t.outbound
	o.mu.Lock()
	defer o.mu.Unlock()
	outConn := o.open[to]
	_, refused := o.refused.Get(to)
	if outConn == nil && wanted && len(o.open) < t.maxOutboundConns() && (!refused || out.Flow.Reliable()) {
		outConn = &outboundConn{}
		o.open[to] = outConn
		go t.cfg.Guard.Run("opening a connection", func() { t.serveOutbound(outConn, to) })
	}
	switch {
	case outConn != nil && outConn.conn != nil:
		return outConn.conn.Write(overTCP(out.Data)) == nil
	case outConn != nil && len(outConn.queued) < maxQueued:
		outConn.queued = append(outConn.queued, out)
		return true
	}
	return false
}

func (t *Transport) sendDatagram(out *model.Outbound, to netip.AddrPort) error {
	if out.Flow.Reliable() {
		return ErrNoConnection
	}
	socket, err := t.socketFor(out.Flow, to)
	if err != nil {
		return err
	}
	return socket.write(out.Data, to)
}

func overTCP(request []byte) []byte {
	return bytes.Replace(request, []byte("\r\nVia: SIP/2.0/UDP "), []byte("\r\nVia: SIP/2.0/TCP "), 1)
}

// serveOutbound opens a connection, and reads it until it closes.
func (t *Transport) serveOutbound(outConn *outboundConn, to netip.AddrPort) {
	o := t.outbound
	defer o.forget(outConn, to)
	ctx, cancel := context.WithTimeout(t.ctx, dialTCPTimeout)
	defer cancel()
	var conn *Conn
	stream, err := t.Dialer().DialContext(ctx, "tcp", to.String())
	if err == nil {
		conn = t.AddOutbound(stream)
	}
	if conn == nil {
		for _, out := range o.failed(outConn, to) {
			t.reportIfFailed(out, t.sendDatagram(out, to))
		}
		return
	}
	o.opened(outConn, conn)
	t.Serve(t.ctx, conn, stream)
}

// opened sends what was queued for a connection.
func (o *outboundConns) opened(outConn *outboundConn, conn *Conn) {
	o.mu.Lock()
	defer o.mu.Unlock()
	for _, out := range outConn.queued {
		_ = conn.Write(overTCP(out.Data)) // It has only just opened.
	}
	outConn.conn, outConn.queued = conn, nil
}

// failed notes that an address takes no connection, and returns what was queued for it.
func (o *outboundConns) failed(outConn *outboundConn, to netip.AddrPort) []*model.Outbound {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.refused.Put(to, true, time.Now())
	delete(o.open, to)
	return outConn.queued
}

func (o *outboundConns) forget(outConn *outboundConn, to netip.AddrPort) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.open[to] == outConn {
		delete(o.open, to)
	}
}
