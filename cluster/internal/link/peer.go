package link

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"holdfast/internal/platform/wake"
)

const (
	// tick paces heartbeats: an idle connection carries one every second tick.
	tick = 50 * time.Millisecond
	// silentTicks without a frame mark a peer as down. Ticks are counted, not time,
	// because a starved process misses ticks just as it misses bytes.
	silentTicks = 8

	// dialTimeout is below TCP's first retransmission, so a healed partition is seen sooner.
	dialTimeout    = 500 * time.Millisecond
	minRedialDelay = time.Millisecond
	maxRedialDelay = 200 * time.Millisecond
	// mismatchDelay follows a failure that only an operator can mend.
	mismatchDelay = time.Second
)

var (
	errSilent    = fmt.Errorf("silent for %v", silentTicks*tick)
	errRestarted = errors.New("restarted")
	errUnknown   = errors.New("it does not know this node")
)

// peer is the connection to one node, and whether it is alive. A broken
// connection alone does not mark it as down: that takes a refused dial, or silence.
type peer struct {
	mesh          *Mesh
	name          string
	address       atomic.Pointer[string]
	statedAddress atomic.Pointer[string] // The address that it gave when it last asked us to dial.
	key           int                    // Which of our secrets to dial with.
	ctx           context.Context        // Ends when it is no longer a member.
	remove        context.CancelFunc
	current       atomic.Pointer[session] // Never nil; closed while there is no connection.
	dialRequested wake.Signal
	mismatchLog   rateLimitedLog

	mu          sync.Mutex // Orders the handler's Up and Down.
	alive       bool
	incarnation uint64
	maxVersion  int
	silence     int // In ticks.
}

func newPeer(m *Mesh, name string) *peer {
	p := &peer{mesh: m, name: name, dialRequested: wake.NewSignal()}
	p.ctx, p.remove = context.WithCancel(m.ctx)
	none := newSession(m, name)
	none.close()
	p.current.Store(none)
	return p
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
			select {
			case <-s.ctx.Done():
			case <-p.ctx.Done():
			}
			delay = minRedialDelay
			continue
		}
		var mismatch *mismatchError
		address := *p.address.Load()
		err := p.dial(address)
		stated := p.statedAddress.Swap(nil)
		if err != nil && stated != nil && *stated != address && p.dial(*stated) == nil {
			err = nil // The peer has moved to the address that it stated.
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

func (p *peer) dial(address string) error {
	ours := p.mesh.hello()
	conn, theirs, err := p.mesh.keys.dial(p.ctx, &p.mesh.dialer, address, ours, &p.key)
	if err != nil {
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
		p.adopt(conn, theirs.Identity)
		return nil
	}
	conn.NetConn().Close()
	return err
}

// adopt makes conn the connection to the peer.
func (p *peer) adopt(conn *tls.Conn, who Identity) {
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
	p.alive, p.incarnation, p.silence = true, who.Incarnation, 0
	p.maxVersion = who.MaxVersion
	s := newSession(p.mesh, p.name)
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

func (p *peer) tick() {
	p.mu.Lock()
	defer p.mu.Unlock()
	s := p.current.Load()
	s.heartbeat()
	p.silence++
	if s.heard.Swap(false) || p.mesh.cfg.Pause.Within(2*tick) {
		p.silence = 0
	}
	if p.silence >= silentTicks {
		p.markDown(errSilent)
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
