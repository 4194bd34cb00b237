package transport

import (
	"cmp"
	"container/list"
	"fmt"
	"net/netip"
	"slices"
	"sync"
	"time"

	"holdfast/sip/internal/limit"
	"holdfast/sip/internal/wire"
)

const (
	defaultMaxInbound  = 20000
	defaultMaxOutbound = 5120
	// maxSourceConnections bounds the connections of one source on which nobody has authenticated.
	maxSourceConnections = 256
	// maxOverLimit bounds the connections past these limits that are kept for one request, to be told why.
	maxOverLimit = 64
)

// connectionTable holds the open connections, and keeps their number within the limits.
//
// Anyone can open a connection, so one on which nobody has authenticated makes way for a new one.
// Otherwise idle connections could keep every radio out.
type connectionTable struct {
	maxInbound, maxOutbound, maxPerSource, maxOverLimit int

	mu                           sync.Mutex
	lastID                       uint64
	byID                         map[uint64]*Conn
	inbound, outbound, overLimit int
	// The connections on which nobody has authenticated, oldest first.
	unauthenticated list.List
	bySource        map[netip.Addr][]*Conn
}

func newConnectionTable(maxInbound, maxOutbound int) *connectionTable {
	maxInbound = cmp.Or(maxInbound, defaultMaxInbound)
	return &connectionTable{
		maxInbound:  maxInbound,
		maxOutbound: cmp.Or(maxOutbound, defaultMaxOutbound),
		// One source never fills the table, so it evicts its own connections before those of others.
		maxPerSource: min(maxSourceConnections, (maxInbound+1)/2),
		maxOverLimit: min(maxOverLimit, maxInbound/64+1),
		byID:         map[uint64]*Conn{},
		bySource:     map[netip.Addr][]*Conn{},
	}
}

// addOutbound enters a connection that we opened, and reports whether there was room.
func (t *connectionTable) addOutbound(conn *Conn) bool {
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
func (t *connectionTable) addInbound(conn *Conn, trusted bool, mayNotify func() bool, now time.Time) (added, full bool) {
	source := limit.SourcePrefix(conn.remote.Addr())
	t.mu.Lock()
	defer t.mu.Unlock()
	var victim *Conn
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
		victim.Abort()
	case full && (t.overLimit >= t.maxOverLimit || !mayNotify()):
		return false, true
	case full:
		conn.overLimit = wire.Unavailable(cause)
		t.insert(conn, &t.overLimit)
		return true, true
	}
	t.insert(conn, &t.inbound)
	if !trusted {
		conn.unauthenticated = t.unauthenticated.PushBack(conn)
		t.bySource[source] = append(t.bySource[source], conn)
	}
	return true, full
}

func (t *connectionTable) oldestUnauthenticated() *Conn {
	if oldest := t.unauthenticated.Front(); oldest != nil {
		return oldest.Value.(*Conn)
	}
	return nil
}

// oldestIdle returns the oldest of a source's unauthenticated connections that has said nothing, or nothing for a while, or nil.
// When many radios behind one NAT connect at once, those that are authenticating must be allowed to finish.
func (t *connectionTable) oldestIdle(source netip.Addr, now time.Time) *Conn {
	for _, conn := range t.bySource[source] {
		if !conn.hasSent.Load() || conn.Silence(now) > messageTimeout {
			return conn
		}
	}
	return nil
}

func (t *connectionTable) insert(conn *Conn, count *int) {
	t.lastID++
	conn.ID, conn.countedIn = t.lastID, count
	t.byID[conn.ID] = conn
	*count++
}

// uncount frees the connection's room.
func (t *connectionTable) uncount(conn *Conn) {
	t.unlistUnauthenticated(conn)
	if conn.countedIn != nil {
		*conn.countedIn--
		conn.countedIn = nil
	}
}

func (t *connectionTable) unlistUnauthenticated(conn *Conn) {
	if conn.unauthenticated == nil {
		return
	}
	t.unauthenticated.Remove(conn.unauthenticated)
	conn.unauthenticated = nil
	source := limit.SourcePrefix(conn.remote.Addr())
	t.bySource[source] = slices.DeleteFunc(t.bySource[source], func(c *Conn) bool { return c == conn })
	if len(t.bySource[source]) == 0 {
		delete(t.bySource, source)
	}
}

// markAuthenticated notes that somebody has authenticated on a connection.
func (t *connectionTable) markAuthenticated(id uint64) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if conn := t.byID[id]; conn != nil {
		t.unlistUnauthenticated(conn)
	}
}

func (t *connectionTable) remove(conn *Conn) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.uncount(conn)
	delete(t.byID, conn.ID)
}

// get returns a connection, or nil.
func (t *connectionTable) get(id uint64) *Conn {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.byID[id]
}

// each visits every connection, with the table's lock held.
func (t *connectionTable) each(visit func(*Conn)) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, conn := range t.byID {
		visit(conn)
	}
}
