package node

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"hash/fnv"
	"net"
	"net/netip"
	"slices"
	"strconv"
	"sync"

	"holdfast/cluster"
	"holdfast/internal/model"
	"holdfast/internal/node/floating"
	"holdfast/internal/platform/pause"
)

// Who holds each floating SIP address. Every node decides for itself, from the link's view and the others' statuses, so no
// quorum is needed for a node to keep its own. The node whose --floating-sip-address it is, is called the address's home.
// floating_sip_address.go carries the decisions out.

// floatingSIP follows every floating SIP address that this node has heard of. Its zero value, for a node without one, does nothing.
type floatingSIP struct {
	node   *Node
	on     *net.Interface
	pauses *pause.Detector
	ctx    context.Context

	mu        sync.Mutex
	addresses map[netip.Addr]*sipAddress
	running   sync.WaitGroup
	shared    bool // Another node has been given this node's address too.
}

// openFloatingSIP checks at once that this process may move addresses.
func (n *Node) openFloatingSIP(pauses *pause.Detector) (err error) {
	own := n.cfg.Floating.SIP
	if !own.IsValid() {
		return nil
	}
	f := &n.floatingSIP
	f.on, err = floating.InterfaceOf(n.cfg.Floating.Interface, n.cfg.SIP.Addr())
	if err != nil {
		return fmt.Errorf("the floating SIP address: %w", err)
	}
	var stop context.CancelFunc
	f.node, f.pauses, f.addresses = n, pauses, map[netip.Addr]*sipAddress{}
	f.ctx, stop = context.WithCancel(context.Background())
	n.onClose(func() {
		f.mu.Lock()
		stop()
		f.mu.Unlock()
		f.running.Wait()
	})
	if n.cluster.Version() < cluster.Version2 {
		n.cfg.Logger.Info("the floating SIP address waits for the cluster's version to be 2, which needs every node up and upgraded")
	}
	return f.follow(own)
}

func (f *floatingSIP) follow(address netip.Addr) error {
	a, err := openSIPAddress(f, address)
	if err != nil {
		return err
	}
	f.addresses[address] = a
	f.running.Go(func() { a.run(f.ctx) })
	return nil
}

// changed has every address looked at again.
func (f *floatingSIP) changed() {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.node == nil || f.ctx.Err() != nil {
		return
	}
	homes := map[string]string{}
	for name, m := range f.node.membersByName() {
		if !m.FloatingSIP.IsValid() {
			continue
		}
		homes[name] = m.FloatingSIP.String()
		if f.addresses[m.FloatingSIP] != nil {
			continue
		}
		if err := f.follow(m.FloatingSIP); err != nil {
			f.node.cfg.Logger.Error("cannot stand in for a node's floating SIP address", "peer", name, "cause", err)
		}
	}
	err := f.sharedErr()
	if err != nil && !f.shared {
		f.node.cfg.Logger.Error("two nodes have the same floating SIP address", "cause", err)
	}
	f.shared = err != nil
	f.node.editEdgeStatus(func(s *model.EdgeStatus) { s.FloatingAddresses = homes })
	for _, a := range f.addresses {
		a.wake.Raise()
	}
}

// err says why this node does not serve its own floating SIP address although it should, or is nil.
func (f *floatingSIP) err() error {
	if f.node == nil || f.node.cluster.Version() < cluster.Version2 {
		return nil
	}
	if err := f.sharedErr(); err != nil {
		return err
	}
	if own := f.node.cfg.Floating.SIP.String(); !slices.Contains(f.node.ownEdgeStatus().Holds, own) {
		return errors.New("this node does not hold its floating SIP address: another host answers there, or the log says why")
	}
	return nil
}

// sharedErr names a running node that has been given this node's address. Some radios' address is then probably with nobody.
func (f *floatingSIP) sharedErr() error {
	cfg := &f.node.cfg
	for name, m := range f.node.membersByName() {
		if name != cfg.Name && m.Alive && m.FloatingSIP == cfg.Floating.SIP {
			return fmt.Errorf("%s has the --floating-sip-address %s too, and each node needs its own", name, m.FloatingSIP)
		}
	}
	return nil
}

// floatingHostPort returns the SIP address that a flow's peer sends to. All nodes with floating SIP addresses have the same ports.
func (n *Node) floatingHostPort(flow *model.Flow) string {
	m := n.membersByName()[flow.Edge]
	port := cmp.Or(m.SIP.Port(), n.cfg.SIP.Port())
	if flow.Secure() {
		port = cmp.Or(m.TLS.Port(), n.cfg.TLS.Port())
	}
	return net.JoinHostPort(flow.Floating, strconv.Itoa(int(port)))
}

// outranks reports whether one node has a better claim to an address than another. One that serves clients comes
// first, then the address's home. The hash spreads the addresses of several dead nodes over the survivors.
func outranks(m, other member, address string) bool {
	rank := func(m member) [3]uint32 {
		hash := fnv.New32a()
		hash.Write([]byte(m.Name + " " + address))
		return [...]uint32{oneIf(m.servesClients()), oneIf(m.FloatingSIP.String() == address), hash.Sum32()}
	}
	ours, theirs := rank(m), rank(other)
	return slices.Compare(ours[:], theirs[:]) > 0
}

func oneIf(condition bool) uint32 {
	if condition {
		return 1
	}
	return 0
}

// claim is what a node should do about one address.
type claim int

const (
	giveUp claim = iota
	keepOrLeave
	takeIfUnserved // No node that we are linked to holds it, but one that we are not may.
	takeNow        // Its holder is linked to us, and gives it up when it hears of that.
)

// claimView is what a node knows when it decides.
type claimView struct {
	self    string
	members map[string]member
	// quorum says that the node reaches a majority, so that a node which it cannot reach is the one in trouble.
	quorum bool
	// Without one, a node that steps back gives all addresses up, and one that serves in isolation takes those that nobody serves.
	steppedBack, isolated bool
	// provisioned says that it could answer clients.
	provisioned bool
}

func (v claimView) claimTo(address string) claim {
	self := v.members[v.self]
	var home, best, rival *member // best is among those that could hold it, and rival among the others that do.
	for _, m := range v.members {
		if m.FloatingSIP.String() == address {
			home = &m
		}
		if m.FloatingSIP.IsValid() && m.servesClients() && (best == nil || outranks(m, *best, address)) {
			best = &m
		}
		if m.Name != v.self && m.holds(address) && (m.Alive || m.Leaving) && (rival == nil || outranks(m, *rival, address)) {
			rival = &m
		}
	}
	isHome := home != nil && home.Name == v.self
	switch {
	case home == nil, self.status.GetCutOff(), v.steppedBack, !self.Alive && !self.Leaving:
		return giveUp
	case rival != nil && outranks(*rival, self, address):
		return giveUp
	case best == nil || best.Name != v.self, !isHome && !v.quorum && !v.isolated:
		return keepOrLeave
	case rival == nil:
		return takeIfUnserved
	case v.provisioned && (isHome || !rival.servesClients()):
		return takeNow
	}
	return keepOrLeave
}

func (n *Node) claimTo(address netip.Addr) claim {
	if n.cluster.Version() < cluster.Version2 {
		return giveUp
	}
	now := n.isolator.situation.Load()
	return claimView{
		self: n.cfg.Name, members: n.membersByName(), steppedBack: now.steppedBack, isolated: now.isIsolated(),
		quorum: n.cluster.View().Directory.Quorum, provisioned: (n.cluster.DirectoryCurrent() || now.isIsolated()) && n.directory.System() != nil,
	}.claimTo(address.String())
}
