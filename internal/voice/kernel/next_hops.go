package kernel

import (
	"net/netip"
	"sync"
	"time"

	"holdfast/internal/platform/wake"
)

// What is known of the way to each remote host: the neighbour that its route leads to, and that neighbour's MAC address.
// The program cannot ask the kernel itself, because that helper needs a GPL licence. routing_linux.go fills this in.

// path is from one of our addresses to a remote host. Routes can depend on both.
type path struct{ local, remote netip.Addr }

type nextHops struct {
	wanted wake.Signal // Some route is to be looked up.

	mu         sync.Mutex
	routes     map[path]*route
	neighbours map[netip.Addr]*neighbour
	// The routes to look up. New ones come first, since their calls are waiting.
	fresh, doubtful []*route
}

type route struct {
	path
	via        *neighbour // Nil unless the route leaves by our interface.
	watches    map[*Watch]struct{}
	queued     bool
	lookedUpAt time.Time
}

type neighbour struct {
	address netip.Addr
	neighbourState
	routes map[*route]struct{}
}

type neighbourState struct {
	mac MAC
	// known says that the MAC address may be used, and stale that nothing has confirmed it lately (RFC 4861 7.3.2).
	known, stale bool
}

// Watch follows the next hop towards a remote host.
type Watch struct {
	hops    *nextHops
	route   *route
	changed func()
}

func newNextHops() *nextHops {
	return &nextHops{wanted: wake.NewSignal(), routes: map[path]*route{}, neighbours: map[netip.Addr]*neighbour{}}
}

// Watch never waits for the kernel. changed is called from another goroutine, and must not use the Relay.
func (r *Relay) Watch(local, remote netip.Addr, changed func()) *Watch {
	h := r.nextHops
	h.mu.Lock()
	defer h.mu.Unlock()
	p := path{local, remote}
	if h.routes[p] == nil {
		h.routes[p] = &route{path: p, watches: map[*Watch]struct{}{}, queued: true}
		h.fresh = append(h.fresh, h.routes[p])
		h.wanted.Raise()
	}
	w := &Watch{h, h.routes[p], changed}
	w.route.watches[w] = struct{}{}
	return w
}

// Remote returns the host that is watched.
func (w *Watch) Remote() netip.Addr { return w.route.remote }

// NextHop reports false while the host cannot be reached by a plain frame on the Relay's interface.
func (w *Watch) NextHop() (MAC, bool) {
	w.hops.mu.Lock()
	defer w.hops.mu.Unlock()
	if via := w.route.via; via != nil {
		return via.mac, via.known
	}
	return MAC{}, false
}

// Close does nothing for nil.
func (w *Watch) Close() {
	if w == nil {
		return
	}
	h, r := w.hops, w.route
	h.mu.Lock()
	defer h.mu.Unlock()
	delete(r.watches, w)
	if len(r.watches) == 0 {
		h.leaveNeighbour(r)
		delete(h.routes, r.path)
	}
}

func (r *route) notify() {
	for w := range r.watches {
		w.changed()
	}
}

// nextToLookUp returns nil if there is none.
func (h *nextHops) nextToLookUp() *route {
	h.mu.Lock()
	defer h.mu.Unlock()
	for _, queue := range [...]*[]*route{&h.fresh, &h.doubtful} {
		for len(*queue) > 0 {
			r := (*queue)[0]
			(*queue)[0], *queue = nil, (*queue)[1:]
			r.queued = false
			if len(r.watches) > 0 {
				return r
			}
		}
	}
	return nil
}

// doubt has at most so many routes looked up again.
func (h *nextHops) doubt(limit int, affected func(*route) bool) {
	h.mu.Lock()
	defer h.mu.Unlock()
	for _, r := range h.routes {
		if limit > 0 && !r.queued && affected(r) {
			r.queued, h.doubtful = true, append(h.doubtful, r)
			limit--
			h.wanted.Raise()
		}
	}
}

// setRoute takes the result of a look-up, in which a zero address is no usable route. It reports whether the neighbour needs confirming.
func (h *nextHops) setRoute(r *route, via netip.Addr) (confirm bool) {
	h.mu.Lock()
	defer h.mu.Unlock()
	r.lookedUpAt = time.Now()
	unchanged := r.via == nil && !via.IsValid() || r.via != nil && r.via.address == via
	if unchanged || len(r.watches) == 0 {
		return false
	}
	h.leaveNeighbour(r)
	if via.IsValid() {
		r.via = h.neighbour(via)
		r.via.routes[r] = struct{}{}
	}
	r.notify()
	return r.via != nil && r.via.stale && len(r.via.routes) == 1
}

func (h *nextHops) neighbour(address netip.Addr) *neighbour {
	if h.neighbours[address] == nil {
		h.neighbours[address] = &neighbour{address: address, routes: map[*route]struct{}{}}
	}
	return h.neighbours[address]
}

func (h *nextHops) leaveNeighbour(r *route) {
	if n := r.via; n != nil {
		delete(n.routes, r)
		r.via = nil
		h.forgetIfUnused(n)
	}
}

func (h *nextHops) forgetIfUnused(n *neighbour) {
	if !n.known && len(n.routes) == 0 {
		delete(h.neighbours, n.address)
	}
}

// setNeighbour takes news of the kernel's table. It reports whether the neighbour needs confirming.
func (h *nextHops) setNeighbour(address netip.Addr, state neighbourState) (confirm bool) {
	h.mu.Lock()
	defer h.mu.Unlock()
	n := h.neighbour(address)
	changed := n.mac != state.mac || n.known != state.known
	n.neighbourState = state
	if changed {
		for r := range n.routes {
			r.notify()
		}
	}
	h.forgetIfUnused(n)
	return state.stale && len(n.routes) > 0
}

// knownNeighbours returns the addresses that have a MAC address.
func (h *nextHops) knownNeighbours() (addresses []netip.Addr) {
	h.mu.Lock()
	defer h.mu.Unlock()
	for address, n := range h.neighbours {
		if n.known {
			addresses = append(addresses, address)
		}
	}
	return addresses
}
