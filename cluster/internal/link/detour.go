package link

import (
	"context"
	"errors"
	"math/rand/v2"
	"net"
	"sync"
	"time"

	"holdfast/internal/platform/wake"
)

// When two nodes lose only each other, their session takes a detour through a third node, before either
// counts as failed. This file is the part of the two ends, and splice.go is that of the third.
const (
	// maxAsked bounds the nodes that are asked, in one attempt, whether they can forward.
	maxAsked = 8
	// searchDelay paces the attempts for a peer that has failed.
	searchDelay = 500 * time.Millisecond
	// A detour ends when the direct path has passed so many probes in a row.
	probesToReturn = 3
	probeInterval  = time.Second
)

var (
	errNoDetour = errors.New("no other node can forward to it")
	errNeedless = errors.New("the session needs no replacing")
)

// Detours returns how many peers this node reaches through another.
func (m *Mesh) Detours() (count int) {
	for _, p := range m.peers() {
		if s := p.current.Load(); s.via != "" && s.isOpen() {
			count++
		}
	}
	return count
}

// seekDetours runs beside keepConnected, whose dials hang when packets are dropped.
func (p *peer) seekDetours() {
	for {
		select {
		case <-p.detourDue:
		case <-p.ctx.Done():
			return
		}
		s := p.current.Load()
		if !s.silent() {
			continue
		}
		_ = p.detour(s) // If it fails, the silence goes on, and the failure detector decides.
		s.unheard.Store(false)
		delay := tick
		if !p.isAlive() {
			delay = searchDelay
		}
		_ = wake.Sleep(p.ctx, delay)
	}
}

// detour tries once to replace a silent session with one through a third node.
func (p *peer) detour(old *session) error {
	third := p.findThirdNode()
	if third == nil {
		return errNoDetour
	}
	if !p.isAlive() {
		// The peer may have just come back to everyone, and nothing is lost by letting a direct dial go first.
		select {
		case <-time.After(dialTimeout + maxRedialDelay):
		case <-old.replaced:
			return errNeedless
		case <-p.ctx.Done():
			return p.ctx.Err()
		}
	}
	conn, err := p.handshake(func(ctx context.Context) (net.Conn, error) { return third.requestSplice(ctx, p.name) })
	if err != nil {
		return err
	}
	p.excuse()
	if old.isOpen() && !old.unheard.Load() {
		// A peer that was only paused finishes the handshake as it wakes. Its next heartbeat shows that the session is sound.
		_ = wake.Sleep(old.ctx, 2*tick)
	}
	return p.greet(conn, third.name, old, old.silent)
}

// findThirdNode returns the first that says it can forward to the peer, or nil. It asks over the
// sessions that are open, so the crash of a peer is confirmed in one round trip, with no handshake.
func (p *peer) findThirdNode() *peer {
	if !p.mesh.atVersion2() {
		return nil
	}
	var others []*peer
	for name := range p.mesh.peers() {
		if other := p.mesh.forwardsTo(name); other != nil && other != p {
			others = append(others, other)
		}
	}
	rand.Shuffle(len(others), func(i, j int) { others[i], others[j] = others[j], others[i] })
	ctx, cancel := context.WithTimeout(p.ctx, handshakeTimeout)
	defer cancel()
	willing := make(chan *peer, maxAsked+1)
	var asking sync.WaitGroup
	for _, other := range others[:min(len(others), maxAsked)] {
		asking.Go(func() {
			if _, err := other.current.Load().call(ctx, Route{Service: serviceCanForward}, []byte(p.name)); err == nil {
				willing <- other
				cancel()
			}
		})
	}
	asking.Wait()
	willing <- nil
	return <-willing
}

// requestSplice returns a connection to this peer, whose bytes it copies to and from another.
func (p *peer) requestSplice(ctx context.Context, to string) (net.Conn, error) {
	conn, err := p.handshake(p.connectDirectly)
	if err != nil {
		return nil, err
	}
	ours := p.mesh.hello()
	ours.SpliceTo = to
	theirs, err := sayHello(ctx, conn, ours)
	if err == nil && theirs.SpliceTo != to {
		err = errNoDetour
	}
	if err != nil {
		conn.NetConn().Close()
		return nil, err
	}
	// Nothing follows the third node's hello until we write again, so this TLS session has read no byte of the next.
	return conn.NetConn(), nil
}

// reportedSilent takes in that the peer, which does not make the sessions, has asked through a third node for a new one.
// So it hears nothing from us, though we may still hear it.
func (p *peer) reportedSilent() {
	s := p.current.Load()
	// Both ends notice a cut at once, so the request may have crossed the session that answers it.
	if s.via == "" || time.Since(s.began) > p.timeout() {
		s.unheard.Store(true)
		p.detourDue.Raise()
	}
}

// returnToDirect probes the direct path for as long as a session takes a detour, and replaces the
// session once that path has proved itself. If the detour falls silent, one good probe is enough.
func (p *peer) returnToDirect(s *session) {
	for passed := 0; ; {
		select {
		case <-time.After(probeInterval):
		case <-p.dialRequested:
		case <-s.ctx.Done():
			return
		case <-p.ctx.Done():
			return
		}
		conn, err := p.handshake(p.connectDirectly)
		if err != nil {
			passed = 0
			continue
		}
		passed++
		p.excuse()
		_ = p.greet(conn, "", s, func() bool { return passed >= probesToReturn || s.silent() }) // If it fails, the detour stays.
	}
}

// logPath says when a peer's sessions begin or cease to take a detour.
func (p *peer) logPath(old, next *session) {
	switch {
	case next.via == old.via:
	case next.via != "":
		p.mesh.cfg.Logger.Warn("a peer cannot be reached directly; another node forwards", "peer", p.name, "via", next.via)
	default:
		p.mesh.cfg.Logger.Info("a peer is reached directly again", "peer", p.name)
	}
}
