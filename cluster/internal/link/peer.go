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
	// silentTicks without a byte condemn a peer. Ticks are counted, not time,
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

// peer is the connection to one node, and the verdict on whether it lives. A
// broken connection alone is no verdict: that takes a refused dial, or silence.
type peer struct {
	mesh       *Mesh
	name       string
	address    atomic.Pointer[string]
	claimed    atomic.Pointer[string] // The address that it gave when it last knocked.
	key        int                    // Which of our secrets to dial with.
	ctx        context.Context        // Ends when it is no longer a member.
	retire     context.CancelFunc
	current    atomic.Pointer[session] // Never nil; closed while there is no connection.
	knocked    wake.Signal
	complaints complaints

	mu          sync.Mutex // Orders the handler's Up and Down.
	alive       bool
	incarnation uint64
	maxVersion  int
	silence     int // In ticks.
}

func newPeer(m *Mesh, name string) *peer {
	p := &peer{mesh: m, name: name, knocked: wake.NewSignal()}
	p.ctx, p.retire = context.WithCancel(m.ctx)
	none := newSession(m, name)
	none.close()
	p.current.Store(none)
	return p
}

// weConnect settles whose connection is kept: that of the lesser name. The
// other node dials too, but only to learn of a crash and to ask for a call back.
func (p *peer) weConnect() bool { return p.mesh.cfg.Self.Name < p.name }

func (p *peer) knock(address string) {
	p.claimed.Store(&address)
	p.knocked.Raise()
}

func (p *peer) keepConnected() {
	delay := minRedialDelay
	defer p.hangUp()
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
		if claimed := p.claimed.Swap(nil); err != nil && claimed != nil && *claimed != address && p.dial(*claimed) == nil {
			err = nil // It has moved.
		}
		switch {
		case err == nil:
			delay = maxRedialDelay
		case errors.Is(err, syscall.ECONNREFUSED):
			p.refused(s, err)
		case errors.As(err, &mismatch):
			p.complaints.log(p.mesh.cfg.Logger.With("peer", p.name, "address", address), "cannot link to a peer", mismatch)
			delay = mismatchDelay
		}
		select {
		case <-time.After(delay):
		case <-s.replaced:
		case <-p.knocked:
		case <-p.ctx.Done():
		}
		delay = min(2*delay, maxRedialDelay)
	}
}

func (p *peer) hangUp() {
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
	switch err = ours.compare(theirs); {
	case err != nil:
	case theirs.Name != p.name:
		err = mismatchf("the node at that address is named %q", theirs.Name)
	case theirs.Stranger:
		if err = errUnknown; theirs.Epoch > ours.Epoch {
			p.mesh.handler.Disowned(p.name)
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
		p.condemn(errRestarted)
	}
	p.alive, p.incarnation, p.silence = true, who.Incarnation, 0
	p.maxVersion = who.MaxVersion
	s := newSession(p.mesh, p.name)
	p.current.Store(s)
	p.mesh.handler.Up(who)
	s.start(conn)
	close(old.replaced)
}

// refused condemns the peer, unless it has connected since the session that was lost.
func (p *peer) refused(lost *session, cause error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.current.Load() == lost {
		p.condemn(cause)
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
		p.condemn(errSilent)
	}
	if version := p.mesh.roll.Load().ClusterVersion; p.alive && p.maxVersion < version {
		p.condemn(tooOld(p.maxVersion, version))
	}
}

// condemn also drops the connection: after a partition, TCP could take minutes to resume it.
func (p *peer) condemn(cause error) {
	if p.alive {
		p.alive = false
		p.current.Load().closeAndDrain()
		p.mesh.handler.Down(p.name, cause)
	}
}
