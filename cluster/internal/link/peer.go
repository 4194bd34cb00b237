package link

import (
	"context"
	"crypto/tls"
	"errors"
	"net"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"holdfast/internal/platform/wake"
)

const (
	// dialTimeout is below TCP's first retransmission, so a healed partition is seen sooner.
	dialTimeout    = 500 * time.Millisecond
	minRedialDelay = time.Millisecond
	maxRedialDelay = 200 * time.Millisecond
	// mismatchDelay follows a failure that only an operator can mend.
	mismatchDelay = time.Second
)

var (
	errRestarted = errors.New("restarted")
	errUnknown   = errors.New("it does not know this node")
)

// peer is the connection to one node, and whether it is alive. A broken
// connection alone does not mark it as down: that takes a refused dial with no detour, or silence.
type peer struct {
	mesh          *Mesh
	name          string
	address       atomic.Pointer[string]
	statedAddress atomic.Pointer[string] // The address that it gave when it last asked us to dial.
	key           atomic.Int32           // Which of our secrets to dial with.
	ctx           context.Context        // Ends when it is no longer a member.
	remove        context.CancelFunc
	current       atomic.Pointer[session] // Never nil; closed while there is no connection.
	dialRequested wake.Signal
	detourDue     wake.Signal
	roundTrips    roundTrips
	// greeting is held from our hello until its session has begun. Two at once might be adopted in another order at the other end.
	greeting    sync.Mutex
	mismatchLog rateLimitedLog

	mu          sync.Mutex // Orders the handler's Up and Down.
	alive       bool
	incarnation uint64
	maxVersion  int
	detector    failureDetector
}

func newPeer(m *Mesh, name string) *peer {
	p := &peer{mesh: m, name: name, dialRequested: wake.NewSignal(), detourDue: wake.NewSignal()}
	p.ctx, p.remove = context.WithCancel(m.ctx)
	none := newSession(p, "")
	none.close()
	p.current.Store(none)
	return p
}

func (p *peer) start() {
	p.mesh.running.Go(p.keepConnected)
	p.mesh.running.Go(p.seekDetours)
}

// weConnect settles whose connection is kept: that of the lesser name. The
// other node dials too, but only to learn of a crash and to ask for a call back.
func (p *peer) weConnect() bool { return p.mesh.cfg.Self.Name < p.name }

func (p *peer) requestDial(address string) {
	p.statedAddress.Store(&address)
	p.dialRequested.Raise()
}

func (p *peer) keepConnected() {
	delay := minRedialDelay
	defer p.disconnect()
	for p.ctx.Err() == nil {
		s := p.current.Load()
		if s.isOpen() {
			if s.via != "" && p.weConnect() {
				p.returnToDirect(s)
			}
			select {
			case <-s.ctx.Done():
			case <-p.ctx.Done():
			}
			delay = minRedialDelay
			continue
		}
		var mismatch *mismatchError
		address := *p.address.Load()
		err := p.dial(address, s)
		stated := p.statedAddress.Swap(nil)
		if err != nil && stated != nil && *stated != address && p.dial(*stated, s) == nil {
			err = nil // The peer has moved to the address that it stated.
		}
		if errors.Is(err, syscall.ECONNREFUSED) && p.isAlive() && p.detour(s) == nil {
			err = nil // It was a firewall that refused, and not the peer's kernel.
		}
		switch {
		case err == nil:
			delay = maxRedialDelay
		case errors.Is(err, syscall.ECONNREFUSED):
			p.refused(s, err)
		case errors.As(err, &mismatch):
			p.mismatchLog.log(p.mesh.cfg.Logger.With("peer", p.name, "address", address), "cannot link to a peer", mismatch)
			delay = mismatchDelay
		}
		select {
		case <-time.After(delay):
		case <-s.replaced:
		case <-p.dialRequested:
		case <-p.ctx.Done():
		}
		delay = min(2*delay, maxRedialDelay)
	}
}

func (p *peer) disconnect() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.current.Load().close()
}

func (p *peer) connectDirectly(ctx context.Context) (net.Conn, error) {
	return p.mesh.dialer.DialContext(ctx, "tcp", *p.address.Load())
}

func (p *peer) handshake(connect connector) (*tls.Conn, error) {
	return p.mesh.keys.handshake(p.ctx, connect, &p.key)
}

func (p *peer) dial(address string, lost *session) error {
	conn, err := p.handshake(func(ctx context.Context) (net.Conn, error) { return p.connect(ctx, address) })
	if err != nil {
		return err
	}
	return p.greet(conn, "", lost, lost.silent)
}

// greet exchanges hellos, if old is still the session and is still to be replaced. That makes conn
// the session, or else asks the peer for one. It closes a connection that it does not keep.
func (p *peer) greet(conn *tls.Conn, via string, old *session, replace func() bool) error {
	if p.weConnect() {
		p.greeting.Lock()
		defer p.greeting.Unlock()
	}
	limit := handshakeTimeout
	if p.isAlive() {
		limit = p.timeout() / 2 // If this path breaks just now, there must be time left for another.
	}
	ctx, cancel := context.WithTimeout(p.ctx, limit)
	defer cancel()
	ours := p.mesh.hello()
	ours.Via = via
	var theirs hello
	err := errNeedless
	if p.current.Load() == old && replace() {
		theirs, err = sayHello(ctx, conn, ours)
	}
	if err != nil {
		conn.NetConn().Close()
		return err
	}
	err = ours.compare(theirs)
	switch {
	case err != nil:
	case theirs.Name != p.name:
		err = mismatchf("the node at that address is named %q", theirs.Name)
	case theirs.NotMember:
		err = errUnknown
		if theirs.Epoch > ours.Epoch {
			p.mesh.handler.Removed(p.name)
		}
	case p.weConnect():
		p.adopt(conn, theirs.Identity, via)
		return nil
	}
	conn.NetConn().Close()
	return err
}

// adopt makes conn the connection to the peer.
func (p *peer) adopt(conn *tls.Conn, who Identity, via string) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.ctx.Err() != nil {
		conn.NetConn().Close()
		return
	}
	old := p.current.Load()
	old.closeAndDrain()
	if who.Incarnation != p.incarnation {
		p.markDown(errRestarted)
	}
	p.detector.restart(p.alive)
	p.alive, p.incarnation = true, who.Incarnation
	p.maxVersion = who.MaxVersion
	s := newSession(p, via)
	p.logPath(old, s)
	p.current.Store(s)
	p.mesh.handler.Up(who)
	s.start(conn)
	close(old.replaced)
}

// refused marks the peer as down, unless it has connected since the session that was lost.
func (p *peer) refused(lost *session, cause error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.current.Load() == lost {
		p.markDown(cause)
	}
}

func (p *peer) isAlive() bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.alive
}

// timeout returns the silence after which the peer is down.
func (p *peer) timeout() time.Duration {
	return failureTimeout(p.mesh.cfg.FailureTimeout, p.roundTrips.least())
}

// excuse notes that the peer has finished a handshake beside its session.
func (p *peer) excuse() {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.current.Load().silent() {
		p.detector.excuse()
	}
}

func (p *peer) tick() {
	p.mu.Lock()
	defer p.mu.Unlock()
	s := p.current.Load()
	s.tick()
	p.detector.tick(s.heard.Swap(false) || p.mesh.cfg.Pause.Within(2*tick), func() uint64 { return arrivals(s.socket) })
	verdict := p.detector.verdict(p.mesh.cfg.FailureTimeout, p.roundTrips.least())
	s.suspect.Store(verdict != responsive)
	if verdict == failed {
		p.markDown(silenceError(p.detector.quiet))
	}
	if verdict != responsive || s.unheard.Load() {
		p.detourDue.Raise()
	}
	if verdict != responsive && s.via != "" && s.isOpen() {
		p.dialRequested.Raise()
	}
	if version := p.mesh.peerSet.Load().ClusterVersion; p.alive && p.maxVersion < version {
		p.markDown(tooOld(p.maxVersion, version))
	}
}

// markDown also drops the connection: after a partition, TCP could take minutes to resume it.
func (p *peer) markDown(cause error) {
	if p.alive {
		p.alive = false
		p.current.Load().closeAndDrain()
		p.mesh.handler.Down(p.name, cause)
	}
}
