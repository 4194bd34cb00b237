package link

import (
	"context"
	"net"
	"sync"
	"time"
)

// This file is the third node's part in a detour. It copies bytes between two TCP connections,
// and the TLS session inside them is between the two ends. So it can speak for neither.
const (
	// defaultMaxSplices stands in for a Config.MaxSplices of zero.
	defaultMaxSplices = 32
	// spliceIdleTime ends a splice whose ends have given it up without a word. A session in use carries heartbeats.
	spliceIdleTime = 2 * maxFailureTimeout
)

// forwardsTo returns a peer that this node hears directly, or nil. A detour thus has only one node in its middle.
func (m *Mesh) forwardsTo(name string) *peer {
	p := m.peers()[name]
	if p == nil {
		return nil
	}
	if s := p.current.Load(); s.via != "" || s.silent() {
		return nil
	}
	return p
}

// answerCanForward tells a peer whether to ask this node for a splice.
func (m *Mesh) answerCanForward(to []byte) ([]byte, error) {
	if m.forwardsTo(string(to)) == nil || len(m.splices) == cap(m.splices) {
		return nil, errNoDetour
	}
	return nil, nil
}

// openSplice returns a connection to a member's link port, or nil. The caller must pass it to closeSplice.
func (m *Mesh) openSplice(to string) net.Conn {
	p := m.forwardsTo(to)
	if p == nil {
		return nil
	}
	select {
	case m.splices <- struct{}{}:
	default:
		return nil
	}
	onward, err := p.connectDirectly(p.ctx)
	if err != nil {
		<-m.splices
		return nil
	}
	return onward
}

func (m *Mesh) closeSplice(onward net.Conn) {
	onward.Close()
	<-m.splices
}

// splice copies in both directions, until either fails or this node closes.
func (m *Mesh) splice(a, b net.Conn) {
	ctx, cancel := context.WithCancel(m.ctx)
	defer cancel()
	var copying sync.WaitGroup
	for _, ends := range [][2]net.Conn{{a, b}, {b, a}} {
		copying.Go(func() {
			defer cancel()
			copyUntilIdle(ends[0], ends[1])
		})
	}
	<-ctx.Done()
	a.Close()
	b.Close()
	copying.Wait()
}

func copyUntilIdle(to, from net.Conn) {
	limitUnsent(to)
	buffer := make([]byte, 32<<10)
	for {
		_ = from.SetReadDeadline(time.Now().Add(spliceIdleTime)) // It fails only if the read will too.
		size, err := from.Read(buffer)
		if err != nil {
			return
		}
		if _, err := to.Write(buffer[:size]); err != nil {
			return
		}
	}
}
