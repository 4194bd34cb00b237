package sip

import (
	"cmp"
	"container/list"
	"fmt"
	"net/netip"
	"slices"
	"sync"
	"time"

	"holdfast/sip/internal/wire"
)

const (
	defaultMaxInbound  = 20000
	defaultMaxOutbound = 5120
	// maxSiteConnections bounds the connections of one source on which nobody has authenticated.
	maxSiteConnections = 256
	// maxUnwelcome bounds the connections past these limits that are kept for one request, to be told why.
	maxUnwelcome = 64
)

// connectionTable holds the open connections, and keeps their number within the limits.
//
// Anyone can open a connection, so one on which nobody has authenticated makes way for a new one.
// Otherwise idle connections could keep every radio out.
type connectionTable struct {
	maxInbound, maxOutbound, maxPerSource, maxUnwelcome int

	mu                           sync.Mutex
	lastID                       uint64
	byID                         map[uint64]*connection
	inbound, outbound, unwelcome int
	// The connections on which nobody has authenticated, oldest first.
	unauthenticated list.List
	bySource        map[netip.Addr][]*connection
}

func newConnectionTable(maxInbound, maxOutbound int) *connectionTable {
	maxInbound = cmp.Or(maxInbound, defaultMaxInbound)
	return &connectionTable{
		maxInbound:  maxInbound,
		maxOutbound: cmp.Or(maxOutbound, defaultMaxOutbound),
		// One source never fills the table, so it evicts its own connections before those of others.
		maxPerSource: min(maxSiteConnections, (maxInbound+1)/2),
		maxUnwelcome: min(maxUnwelcome, maxInbound/64+1),
		byID:         map[uint64]*connection{},
		bySource:     map[netip.Addr][]*connection{},
	}
}

// addOutbound enters a connection that we opened, and reports whether there was room.
func (t *connectionTable) addOutbound(conn *connection) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.outbound >= t.maxOutbound {
		return false
	}
	t.insert(conn, &t.outbound)
	return true
}

// addInbound enters a connection that a peer opened. full reports that a limit was reached. Then either another connection
// has made way, or this one is entered only to be told why, if mayTell allows that, or it is not entered at all.
func (t *connectionTable) addInbound(conn *connection, trusted bool, mayTell func() bool, now time.Time) (added, full bool) {
	source := siteOf(conn.remote.Addr())
	t.mu.Lock()
	defer t.mu.Unlock()
	var victim *connection
	var cause string
	switch {
	case !trusted && len(t.bySource[source]) >= t.maxPerSource:
		victim = t.oldestIdle(source, now)
		cause = fmt.Sprintf("this address has %d connections on which nobody has authenticated", t.maxPerSource)
	case t.inbound >= t.maxInbound:
		victim = t.oldestUnauthenticated()
		cause = fmt.Sprintf("this node has %d connections", t.maxInbound)
	}
	full = cause != ""
	switch {
	case victim != nil:
		t.uncount(victim) // At once, though it stays in the table until its reader has seen it close.
		victim.abort()
	case full && (t.unwelcome >= t.maxUnwelcome || !mayTell()):
		return false, true
	case full:
		conn.unwelcome = wire.Unavailable(cause)
		t.insert(conn, &t.unwelcome)
		return true, true
	}
	t.insert(conn, &t.inbound)
	if !trusted {
		conn.unauthenticated = t.unauthenticated.PushBack(conn)
		t.bySource[source] = append(t.bySource[source], conn)
	}
	return true, full
}

func (t *connectionTable) oldestUnauthenticated() *connection {
	if oldest := t.unauthenticated.Front(); oldest != nil {
		return oldest.Value.(*connection)
	}
	return nil
}

// oldestIdle returns the oldest of a source's unauthenticated connections that has said nothing, or nothing for a while, or nil.
// When many radios behind one NAT connect at once, those that are authenticating must be allowed to finish.
func (t *connectionTable) oldestIdle(source netip.Addr, now time.Time) *connection {
	for _, conn := range t.bySource[source] {
		if !conn.spoke.Load() || conn.silence(now) > messageTimeout {
			return conn
		}
	}
	return nil
}

func (t *connectionTable) insert(conn *connection, count *int) {
	t.lastID++
	conn.id, conn.countedIn = t.lastID, count
	t.byID[conn.id] = conn
	*count++
}

// uncount frees the connection's room.
func (t *connectionTable) uncount(conn *connection) {
	t.markAuthenticated(conn)
	if conn.countedIn != nil {
		*conn.countedIn--
		conn.countedIn = nil
	}
}

func (t *connectionTable) markAuthenticated(conn *connection) {
	if conn.unauthenticated == nil {
		return
	}
	t.unauthenticated.Remove(conn.unauthenticated)
	conn.unauthenticated = nil
	source := siteOf(conn.remote.Addr())
	t.bySource[source] = slices.DeleteFunc(t.bySource[source], func(c *connection) bool { return c == conn })
	if len(t.bySource[source]) == 0 {
		delete(t.bySource, source)
	}
}

// trust notes that somebody has authenticated on a connection.
func (t *connectionTable) trust(id uint64) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if conn := t.byID[id]; conn != nil {
		t.markAuthenticated(conn)
	}
}

func (t *connectionTable) remove(conn *connection) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.uncount(conn)
	delete(t.byID, conn.id)
}

// get returns a connection, or nil.
func (t *connectionTable) get(id uint64) *connection {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.byID[id]
}

// each visits every connection, with the table's lock held.
func (t *connectionTable) each(visit func(*connection)) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, conn := range t.byID {
		visit(conn)
	}
}
