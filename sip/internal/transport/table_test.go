package transport

import (
	"fmt"
	"net/netip"
	"testing"
	"time"

	"holdfast/sip/internal/limit"

	"github.com/stretchr/testify/require"
)

// socketless is the sending half of a connection that has no socket.
type socketless struct{ closed bool }

func (*socketless) Write([]byte) error  { return nil }
func (u *socketless) CloseAfterWrites() { u.closed = true }
func (u *socketless) Abort()            { u.closed = true }

func connectionFrom(host int) *Conn {
	conn := &Conn{writer: &socketless{}, remote: netip.MustParseAddrPort(fmt.Sprintf("127.0.0.%d:1", host))}
	conn.heardAt.Store(limit.SinceStart(time.Now()))
	return conn
}

func isClosed(conn *Conn) bool { return conn.writer.(*socketless).closed }

func enter(table *connectionTable, host int, now time.Time) (conn *Conn, added bool) {
	conn = connectionFrom(host)
	added, _ = table.addInbound(conn, false, func() bool { return true }, now)
	return conn, added
}

func TestAFullTableEvictsItsOldestUnauthenticatedConnection(t *testing.T) {
	table, now := newConnectionTable(3, 1), time.Now()
	var conns []*Conn
	for host := range 3 {
		conn, _ := enter(table, host, now)
		conns = append(conns, conn)
	}
	table.markAuthenticated(conns[0].ID)
	newcomer, _ := enter(table, 3, now)
	require.Equal(t, []bool{false, true, false}, []bool{isClosed(conns[0]), isClosed(conns[1]), isClosed(conns[2])})

	table.remove(conns[1])
	table.markAuthenticated(conns[2].ID)
	table.markAuthenticated(newcomer.ID)
	told, _ := enter(table, 4, now)
	require.Equal(t, "this node has 3 connections", told.overLimit.Cause)
	_, added := enter(table, 5, now)
	require.False(t, added, "only a few wait to be told")

	require.True(t, table.addOutbound(connectionFrom(6)), "our own connections have their own limit")
	require.False(t, table.addOutbound(connectionFrom(7)))
}

func TestASourceAtItsLimitEvictsOnlyItsOwnIdleConnections(t *testing.T) {
	table, now := newConnectionTable(4, 1), time.Now()
	other, _ := enter(table, 1, now)
	busy, _ := enter(table, 2, now)
	busy.hasSent.Store(true)
	silent, _ := enter(table, 2, now)
	third, _ := enter(table, 2, now)
	require.Equal(t, []bool{false, false, true}, []bool{isClosed(other), isClosed(busy), isClosed(silent)})

	third.hasSent.Store(true)
	told, _ := enter(table, 2, now)
	require.Contains(t, told.overLimit.Cause, "this address has 2 connections")
	enter(table, 2, now.Add(2*messageTimeout))
	require.True(t, isClosed(busy), "it has long been silent")
}
