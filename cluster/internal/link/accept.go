package link

import (
	"crypto/tls"
	"errors"
	"net"
	"slices"
	"sync"

	"holdfast/internal/platform/wake"
)

// defaultMaxHandshakes stands in for a Config.MaxHandshakes of zero.
const defaultMaxHandshakes = 256

// handshakes is the incoming connections that have not yet shown that they have the secret.
type handshakes struct {
	limit int

	mu    sync.Mutex
	conns []net.Conn // Oldest first.
}

// add closes the oldest if there is no room. A real peer finishes within a few round trips, so the oldest is
// the least likely to be one. To stop accepting instead would let idle connections keep every peer out.
func (h *handshakes) add(conn net.Conn) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if len(h.conns) >= h.limit {
		h.conns[0].Close()
		h.conns = slices.Delete(h.conns, 0, 1)
	}
	h.conns = append(h.conns, conn)
}

func (h *handshakes) remove(conn net.Conn) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.conns = slices.DeleteFunc(h.conns, func(c net.Conn) bool { return c == conn })
}

func (m *Mesh) accept() {
	for {
		conn, err := m.listener.Accept()
		if errors.Is(err, net.ErrClosed) {
			return
		}
		if err != nil {
			m.refusalLog.log(m.cfg.Logger, "cannot accept a cluster link", err)
			_ = wake.Sleep(m.ctx, tick) // The usual cause is a lack of descriptors, which takes time to pass.
			continue
		}
		m.handshakes.add(conn)
		m.running.Go(func() { m.handleConn(conn) })
	}
}

func (m *Mesh) handleConn(raw net.Conn) {
	conn := tls.Server(withRawCalls(raw), m.keys.server())
	var p *peer
	var onward net.Conn
	theirs, err := answerHello(m.ctx, conn, func(theirs hello) hello {
		ours := m.hello()
		p = m.peers()[theirs.Name]
		ours.NotMember = p == nil
		if theirs.SpliceTo != "" && p != nil && ours.compare(theirs) == nil {
			onward = m.openSplice(theirs.SpliceTo)
		}
		if onward != nil {
			ours.SpliceTo = theirs.SpliceTo
		}
		return ours
	})
	m.handshakes.remove(raw)
	if onward != nil {
		defer m.closeSplice(onward)
	}
	switch {
	case err != nil:
	case onward != nil:
		m.splice(raw, onward)
	case theirs.SpliceTo != "": // Our hello has refused.
	case theirs.JoinRequest != nil:
		m.serveJoin(conn, theirs)
	case p == nil:
		// A dialler with a later Membership has just joined, and we will soon hear of that. So it is no fault to log.
		ours := m.hello()
		if theirs.Epoch <= ours.Epoch || ours.compare(theirs) != nil {
			m.refusalLog.log(m.cfg.Logger, "refused a cluster link", errors.Join(unknown(theirs.Name), ours.compare(theirs)))
		}
	case m.hello().compare(theirs) != nil: // Our own dial will name the cause.
	case p.weConnect() && theirs.Via != "":
		p.reportedSilent()
	case p.weConnect():
		p.requestDial(theirs.Address)
	default:
		p.adopt(conn, theirs.Identity, theirs.Via)
		return
	}
	raw.Close()
}
