package link

import (
	"net"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

// path stands in front of a link port, and can lose what passes in either direction.
type path struct {
	listener        net.Listener
	dropIn, dropOut *atomic.Bool

	mu    sync.Mutex
	conns []net.Conn
}

func openPath(t *testing.T, to string, dropIn, dropOut *atomic.Bool) *path {
	listener, err := net.Listen("tcp", "127.0.10.104:0")
	require.NoError(t, err)
	p := &path{listener: listener, dropIn: dropIn, dropOut: dropOut}
	t.Cleanup(p.reject)
	go func() {
		for in, err := listener.Accept(); err == nil; in, err = listener.Accept() {
			p.carry(in, to)
		}
	}()
	return p
}

func (p *path) carry(in net.Conn, to string) {
	out, err := net.Dial("tcp", to)
	if err != nil {
		in.Close()
		return
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	p.conns = append(p.conns, in, out)
	pass := func(to, from net.Conn, drop *atomic.Bool) {
		buffer := make([]byte, 4096)
		for size, err := from.Read(buffer); !drop.Load(); size, err = from.Read(buffer) {
			if err != nil {
				to.Close()
				return
			}
			_, _ = to.Write(buffer[:size])
		}
	}
	go pass(out, in, p.dropIn)
	go pass(in, out, p.dropOut)
}

// reject resets the connections, and refuses new ones, as a firewall may.
func (p *path) reject() {
	p.listener.Close()
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, conn := range p.conns {
		conn.Close()
	}
}

// triangle is three linked nodes, of which a and b reach each other by paths that can fail.
type triangle struct {
	a, b, c    *endpoint
	toA, toB   *path
	aToB, bToA atomic.Bool // Whether that direction drops.
}

func startTriangle(t *testing.T, version int) *triangle {
	n := &triangle{a: listen(t, "a", "127.0.10.101:0"), b: listen(t, "b", "127.0.10.102:0"), c: listen(t, "c", "127.0.10.103:0")}
	n.toA, n.toB = openPath(t, n.a.Address(), &n.bToA, &n.aToB), openPath(t, n.b.Address(), &n.aToB, &n.bToA)
	n.b.cfg.Self.Address = n.toB.listener.Addr().String()
	for e, peers := range map[*endpoint]map[string]string{
		n.a: {"b": n.toB.listener.Addr().String(), "c": n.c.Address()},
		n.b: {"a": n.toA.listener.Addr().String(), "c": n.c.Address()},
		n.c: {"a": n.a.Address(), "b": n.b.Address()},
	} {
		e.cfg.FailureTimeout = time.Second // So that a busy machine has the time for a detour.
		e.SetMembers(Membership{ClusterVersion: version, Peers: peers})
		e.Start(e)
	}
	for _, e := range []*endpoint{n.a, n.b, n.c} {
		for range 2 {
			require.True(t, strings.HasPrefix(<-e.events, "up "))
		}
	}
	return n
}

func (n *triangle) drop(aToB, bToA bool) {
	n.aToB.Store(aToB)
	n.bToA.Store(bToA)
}

// requireNewSession waits for the next between a and b, and requires that it works, and that no node has failed.
func (n *triangle) requireNewSession(t *testing.T, detours int) {
	require.Equal(t, "up b 1", <-n.a.events)
	require.Equal(t, "up a 1", <-n.b.events)
	request := []byte(strings.Repeat("request", 100_000))
	reply, err := n.b.Call(t.Context(), "a", Route{}, request)
	require.NoError(t, err)
	require.Equal(t, request, reply)
	require.Equal(t, detours, n.a.Detours())
	require.Equal(t, detours, n.b.Detours())
	require.Zero(t, len(n.a.downs)+len(n.b.downs)+len(n.c.downs))
}

func TestAThirdNodeForwardsUntilTheDirectPathWorksAgain(t *testing.T) {
	for name, drops := range map[string][2]bool{"both ways": {true, true}, "from a": {true, false}, "from b": {false, true}} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			n := startTriangle(t, 2)
			n.drop(drops[0], drops[1])
			n.requireNewSession(t, 1)
			n.drop(false, false)
			n.requireNewSession(t, 0)
			require.Eventually(t, func() bool { return len(n.c.splices) == 0 }, time.Minute, tick)
		})
	}
}

func TestARefusalByAFirewallIsNoCrash(t *testing.T) {
	n := startTriangle(t, 2)
	n.toA.reject()
	n.toB.reject()
	n.requireNewSession(t, 1)

	require.NoError(t, n.b.Close())
	require.ErrorIs(t, <-n.a.downs, syscall.ECONNREFUSED, "but a crash behind it is one")
}

func TestForwardedBytesProveLifeOnlyForTheirWriter(t *testing.T) {
	n := startTriangle(t, 2)
	n.drop(true, true)
	n.requireNewSession(t, 1)
	frozen := n.b.peers()["a"].current.Load()
	frozen.mu.Lock() // Its connection stays open, and the third node stays well.
	defer frozen.mu.Unlock()
	require.ErrorAs(t, <-n.a.downs, new(silenceError))
}

func TestThereIsNoDetour(t *testing.T) {
	t.Run("before version 2", func(t *testing.T) {
		t.Parallel()
		n := startTriangle(t, 1)
		n.drop(true, true)
		require.ErrorAs(t, <-n.a.downs, new(silenceError))
		require.Empty(t, n.a.events)
	})
	t.Run("through a node that has no room, until it has", func(t *testing.T) {
		t.Parallel()
		n := startTriangle(t, 2)
		for range defaultMaxSplices {
			n.c.splices <- struct{}{}
		}
		_, err := n.a.peers()["c"].requestSplice(t.Context(), "b")
		require.ErrorIs(t, err, errNoDetour)
		n.drop(true, true)
		require.ErrorAs(t, <-n.a.downs, new(silenceError))
		require.ErrorAs(t, <-n.b.downs, new(silenceError))
		for range defaultMaxSplices {
			<-n.c.splices
		}
		n.requireNewSession(t, 1)
	})
	t.Run("to a node that is no member", func(t *testing.T) {
		n := startTriangle(t, 2)
		_, err := n.a.peers()["c"].requestSplice(t.Context(), "d")
		require.ErrorIs(t, err, errNoDetour)
	})
}
