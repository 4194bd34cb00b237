package kernel

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"math"
	"net"
	"net/netip"
	"slices"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"holdfast/internal/platform/wake"
)

const (
	// No event tells of a new rule of policy routing, or of an ICMP redirect. So each route is also looked up
	// again when it is this old, but no more than so many in a second.
	routeAge           = 10 * time.Second
	refreshesInASecond = 1000
	// lookUpsInATurn lets events in between, which the kernel drops if they are not read.
	lookUpsInATurn = 64
	// routeChangeDelay gathers the events of one change, since each batch is compared with every route.
	routeChangeDelay = 20 * time.Millisecond
	// maxChangedPrefixes is the size of batch from which all routes are looked up again.
	maxChangedPrefixes = 32

	usableStates = unix.NUD_PERMANENT | unix.NUD_NOARP | unix.NUD_REACHABLE | unix.NUD_STALE | unix.NUD_DELAY | unix.NUD_PROBE
)

// routing follows the kernel's routes, neighbours and IPsec policies, for one interface.
type routing struct {
	hops   *nextHops
	on     *net.Interface
	logger *slog.Logger

	handle   *netlink.Handle
	policies []policy
	changed  []netip.Prefix

	toldOfOtherInterface bool
}

// run starts afresh whenever it may have missed an event.
func (r *routing) run(ctx context.Context) {
	for {
		err := r.follow(ctx)
		if ctx.Err() != nil {
			return
		}
		r.logger.Warn("the kernel relay has lost track of the routes, and reads them again", "cause", err)
		_ = wake.Sleep(ctx, time.Second) // The next turn sees if the context has ended.
	}
}

func (r *routing) follow(ctx context.Context) (err error) {
	r.handle, err = netlink.NewHandle(unix.NETLINK_ROUTE)
	if err != nil {
		return err
	}
	defer r.handle.Close()
	neighbours, stopNeighbours, err := subscribe(netlink.NeighSubscribe)
	if err != nil {
		return err
	}
	defer stopNeighbours()
	routes, stopRoutes, err := subscribe(netlink.RouteSubscribe)
	if err != nil {
		return err
	}
	defer stopRoutes()
	if err := errors.Join(r.readNeighbours(), r.readPolicies()); err != nil {
		return err
	}
	r.doubtAll()

	seconds := time.NewTicker(time.Second)
	defer seconds.Stop()
	var gathered <-chan time.Time
	for open := true; open; {
		var news netlink.NeighUpdate
		var changed netlink.RouteUpdate
		select {
		case <-ctx.Done():
			return nil
		case news, open = <-neighbours:
			r.onNeighbour(&news.Neigh, news.Type == unix.RTM_NEWNEIGH)
		case changed, open = <-routes:
			r.changed = append(r.changed, prefixOf(changed.Dst))
			if gathered == nil {
				gathered = time.After(routeChangeDelay)
			}
		case <-gathered:
			gathered = nil
			r.doubtChanged()
		case <-r.hops.wanted:
			r.lookUpSome()
		case <-seconds.C:
			r.hops.doubt(refreshesInASecond, func(old *route) bool { return time.Since(old.lookedUpAt) >= routeAge })
			if err := r.readPolicies(); err != nil {
				return err
			}
		}
	}
	return errors.New("events came faster than they were read")
}

// subscribe returns a channel that is closed when the subscription fails.
func subscribe[T any](start func(chan<- T, <-chan struct{}) error) (_ <-chan T, stop func(), _ error) {
	const backlog = 1024
	events, done := make(chan T, backlog), make(chan struct{})
	stop = func() {
		close(done)
		for range events { // The library's goroutine may be waiting to send one.
		}
	}
	return events, stop, start(events, done)
}

func (r *routing) doubtAll() { r.hops.doubt(math.MaxInt, func(*route) bool { return true }) }

func (r *routing) doubtChanged() {
	r.hops.doubt(math.MaxInt, func(old *route) bool {
		covers := func(p netip.Prefix) bool { return p.Bits() <= 0 || p.Contains(old.remote) || p.Contains(old.local) }
		return len(r.changed) > maxChangedPrefixes || slices.ContainsFunc(r.changed, covers)
	})
	r.changed = nil
}

func (r *routing) lookUpSome() {
	for range lookUpsInATurn {
		next := r.hops.nextToLookUp()
		if next == nil {
			return
		}
		if via := r.lookUp(next.path); r.hops.setRoute(next, via) {
			r.confirm(via)
		}
	}
	r.hops.wanted.Raise()
}

// lookUp returns the neighbour to send to, or zero if a packet needs more than a frame on our interface.
func (r *routing) lookUp(p path) netip.Addr {
	if slices.ContainsFunc(r.policies, func(ipsec policy) bool { return ipsec.covers(p) }) {
		return netip.Addr{}
	}
	routes, err := r.handle.RouteGetWithOptions(p.remote.AsSlice(), &netlink.RouteGetOptions{SrcAddr: p.local.AsSlice()})
	if err != nil || len(routes) == 0 {
		return netip.Addr{}
	}
	found := &routes[0]
	if found.LinkIndex != r.on.Index && found.Type == unix.RTN_UNICAST && !r.toldOfOtherInterface {
		r.toldOfOtherInterface = true
		r.logger.Warn("some voice stays out of the kernel relay, because it is routed by another interface",
			"relay_interface", r.on.Name, "first_client", p.remote)
	}
	if found.LinkIndex != r.on.Index || found.Encap != nil {
		return netip.Addr{}
	}
	via, otherFamily := found.Via.(*netlink.Via) // RFC 8950
	switch {
	case r.onLoopback() && found.Type == unix.RTN_LOCAL:
		return netip.IPv6Loopback()
	case found.Type != unix.RTN_UNICAST:
		return netip.Addr{}
	case otherFamily:
		return addrOf(via.Addr)
	case found.Gw != nil:
		return addrOf(found.Gw)
	}
	return p.remote
}

func (r *routing) onLoopback() bool { return r.on.Flags&net.FlagLoopback != 0 }

func (r *routing) readNeighbours() error {
	if r.onLoopback() { // It has no neighbours, and its frames have addresses of zero.
		r.hops.setNeighbour(netip.IPv6Loopback(), neighbourState{known: true})
		return nil
	}
	listed, err := r.handle.NeighList(r.on.Index, netlink.FAMILY_ALL)
	if err != nil {
		return fmt.Errorf("list the neighbours: %w", err)
	}
	present := map[netip.Addr]bool{}
	for i := range listed {
		present[addrOf(listed[i].IP)] = true
		r.onNeighbour(&listed[i], true)
	}
	for _, address := range r.hops.knownNeighbours() {
		if !present[address] {
			r.hops.setNeighbour(address, neighbourState{})
		}
	}
	return nil
}

// onNeighbour forgets one that has failed. Its packets then leave by a socket, which makes the kernel look for it again.
func (r *routing) onNeighbour(n *netlink.Neigh, exists bool) {
	if n.LinkIndex != r.on.Index || n.Family == unix.AF_BRIDGE || n.Flags&unix.NTF_PROXY != 0 || r.onLoopback() {
		return
	}
	var state neighbourState
	if exists && n.State&usableStates != 0 && len(n.HardwareAddr) == len(state.mac) {
		state = neighbourState{mac: MAC(n.HardwareAddr), known: true, stale: n.State == unix.NUD_STALE}
	}
	if address := addrOf(n.IP); r.hops.setNeighbour(address, state) {
		r.confirm(address)
	}
}

// confirm has the kernel check a stale neighbour, as a packet of its own would. The program's frames pass it by, so
// it would otherwise never notice that a router has been replaced. The flag would also make a permanent entry an ordinary one.
func (r *routing) confirm(address netip.Addr) {
	if err := r.handle.NeighSet(&netlink.Neigh{LinkIndex: r.on.Index, IP: address.AsSlice(), Flags: netlink.NTF_USE}); err != nil {
		r.logger.Debug("cannot have a next hop confirmed", "address", address, "cause", err)
	}
}

// policy is the selector of an IPsec policy. The program would neither encrypt what it covers, nor insist on that.
type policy struct{ local, remote netip.Prefix }

func (p policy) covers(way path) bool {
	return p.local.Contains(way.local) && p.remote.Contains(way.remote)
}

func (r *routing) readPolicies() error {
	listed, err := netlink.XfrmPolicyList(netlink.FAMILY_ALL)
	if err != nil && !errors.Is(err, unix.EPROTONOSUPPORT) { // A kernel without IPsec has none.
		return fmt.Errorf("list the IPsec policies: %w", err)
	}
	var policies []policy
	for _, p := range listed {
		switch {
		case p.Ifid != 0: // It applies only to the routes through an interface of its own.
		case p.Dir == netlink.XFRM_DIR_OUT:
			policies = append(policies, policy{prefixOf(p.Src), prefixOf(p.Dst)})
		case p.Dir == netlink.XFRM_DIR_IN:
			policies = append(policies, policy{prefixOf(p.Dst), prefixOf(p.Src)})
		}
	}
	if !slices.Equal(policies, r.policies) {
		r.policies = policies
		r.doubtAll()
	}
	return nil
}

func addrOf(ip net.IP) netip.Addr {
	address, _ := netip.AddrFromSlice(ip)
	return address.Unmap()
}

// prefixOf returns the zero Prefix for nil.
func prefixOf(network *net.IPNet) netip.Prefix {
	if network == nil {
		return netip.Prefix{}
	}
	bits, _ := network.Mask.Size()
	return netip.PrefixFrom(addrOf(network.IP), bits)
}
