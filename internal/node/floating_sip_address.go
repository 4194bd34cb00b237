package node

import (
	"context"
	"maps"
	"net/netip"
	"slices"
	"sync/atomic"
	"time"

	"holdfast/internal/model"
	"holdfast/internal/node/floating"
	"holdfast/internal/platform/wake"
)

// reviewInterval is how often an address is looked at when nothing has changed, as when a node that we cannot see may have died.
const reviewInterval = 250 * time.Millisecond

// tickleDelays are the pauses before each round of resets. The first lets the neighbours learn where the address is now.
// The others make up for losses, and for a kernel that answers such segments only twice a second.
var tickleDelays = [...]time.Duration{20 * time.Millisecond, 600 * time.Millisecond, time.Second, 4 * time.Second}

// sipAddress is one floating SIP address, as this node has it. Only its own goroutine changes it.
type sipAddress struct {
	*floatingSIP
	address netip.Addr
	kernel  *floating.Address
	wake    wake.Signal
	held    atomic.Bool
	// peers is what the last look saw of the other nodes.
	peers        map[string]peerLook
	stopTickling context.CancelFunc
	failing      bool
}

func openSIPAddress(f *floatingSIP, address netip.Addr) (a *sipAddress, err error) {
	a = &sipAddress{floatingSIP: f, address: address, wake: wake.NewSignal()}
	cfg := &f.node.cfg
	a.kernel, err = floating.Open(floating.Config{
		Address: address, Interface: f.on, Hook: cfg.Floating.Hook, Role: a.role, Pause: f.pauses, Logger: cfg.Logger,
	})
	return a, err
}

func (a *sipAddress) role() floating.Role {
	if a.held.Load() {
		return floating.Leading
	}
	return floating.Following // So the address stays for a moment, and its connections' farewells get out.
}

func (a *sipAddress) run(ctx context.Context) {
	defer a.kernel.Close()
	defer a.release()
	ticker := time.NewTicker(reviewInterval)
	defer ticker.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case <-a.wake:
		case <-ticker.C:
		}
		a.review(ctx)
	}
}

func (a *sipAddress) review(ctx context.Context) {
	n := a.node
	switch claim := n.claimTo(a.address); {
	case claim == giveUp:
		a.release()
	case a.held.Load():
		a.reclaimIfContested(ctx)
	case claim == takeNow:
		a.acquire(ctx)
	case claim == takeIfUnserved:
		served := floating.IsServed(n.cfg.SIP.Addr(), netip.AddrPortFrom(a.address, n.cfg.SIP.Port()), n.cfg.Secret)
		if !served && n.claimTo(a.address) >= takeIfUnserved { // The probe takes time.
			a.acquire(ctx)
		}
	}
}

// acquire binds the sockets before it draws packets to the address, so that no client is refused.
func (a *sipAddress) acquire(ctx context.Context) {
	n := a.node
	defer a.kernel.Prepare()()
	err := n.edge.AddFloating(a.address)
	if err != nil && !a.failing {
		n.cfg.Logger.Error("cannot serve a floating SIP address", "address", a.address, "cause", err)
	}
	a.failing = err != nil
	if err != nil {
		return
	}
	a.held.Store(true)
	a.peers = a.lookAtPeers()
	n.editEdgeStatus(func(s *model.EdgeStatus) { s.Holds = append(s.Holds, a.address.String()) })
	n.cfg.Logger.Info("took a floating SIP address", "address", a.address, "own", a.address == n.cfg.Floating.SIP)
	a.startTickling(ctx)
}

func (a *sipAddress) release() {
	if !a.held.Swap(false) {
		return
	}
	n := a.node
	a.stopTickling()
	n.editEdgeStatus(func(s *model.EdgeStatus) {
		s.Holds = slices.DeleteFunc(s.Holds, func(held string) bool { return held == a.address.String() })
	})
	n.edge.RemoveFloating(a.address)
	a.kernel.RoleChanged()
	n.cfg.Logger.Info("gave up a floating SIP address", "address", a.address)
}

// peerLook is what can show that another node has held the address too.
type peerLook struct {
	connections uint64 // A new connection may follow a time in which it took this node for dead.
	holds       bool
}

func (a *sipAddress) lookAtPeers() map[string]peerLook {
	peers := map[string]peerLook{}
	for name, m := range a.node.membersByName() {
		if name != a.node.cfg.Name {
			peers[name] = peerLook{m.Connections, m.holds(a.address.String())}
		}
	}
	return peers
}

// reclaimIfContested draws the address's packets back. It does so again when a rival gives up, since that may have announced it last.
func (a *sipAddress) reclaimIfContested(ctx context.Context) {
	peers := a.lookAtPeers()
	if maps.Equal(peers, a.peers) {
		return
	}
	a.peers = peers
	a.kernel.Reclaim()
	a.stopTickling()
	a.startTickling(ctx)
}

func (a *sipAddress) startTickling(ctx context.Context) {
	ctx, a.stopTickling = context.WithCancel(ctx)
	go func() {
		for _, delay := range tickleDelays {
			if wake.Sleep(ctx, delay) != nil {
				return
			}
			if err := floating.Tickle(a.address, a.deadConnections()); err != nil && ctx.Err() == nil {
				a.node.cfg.Logger.Warn("cannot reset the connections of a floating SIP address's last holder", "address", a.address, "cause", err)
			}
		}
	}()
}

// deadConnections returns those that devices have registered on, to this address at another node or in an earlier run of this one.
func (a *sipAddress) deadConnections() (dead []floating.Connection) {
	n := a.node
	for _, flow := range n.directory.ConnectionsAt(a.address.String(), time.Now().UnixMilli()) {
		isOurs := flow.Edge == n.cfg.Name && flow.Incarnation == n.cluster.Incarnation()
		remote, err := netip.ParseAddrPort(flow.Remote)
		if isOurs || err != nil {
			continue
		}
		port := n.cfg.SIP.Port()
		if flow.Secure() {
			port = n.cfg.TLS.Port()
		}
		dead = append(dead, floating.Connection{LocalPort: port, Remote: remote})
	}
	return dead
}
