package link

import (
	"bytes"
	"context"
	"crypto/tls"
	"fmt"
	"io"
	"log/slog"
	"net"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

const (
	serviceEcho = iota
	serviceHang
)

// endpoint is a Mesh, and a Handler that reports what it is told.
type endpoint struct {
	*Mesh
	events chan string
	downs  chan error
}

func listen(t *testing.T, name, address string) *endpoint {
	m, err := Listen(Config{
		Self: Identity{Name: name, Incarnation: 1, Versions: Versions{1, 2}}, Listen: address,
		Secrets: [][]byte{[]byte("secret")}, Logger: slog.New(slog.DiscardHandler),
	})
	require.NoError(t, err)
	t.Cleanup(func() { m.Close() })
	return &endpoint{m, make(chan string, 100), make(chan error, 100)}
}

func (e *endpoint) start(other *endpoint) {
	e.SetMembers(Membership{ClusterVersion: 2, Peers: map[string]string{other.cfg.Self.Name: other.Address()}})
	e.Start(e)
}

func connect(t *testing.T) (a, b *endpoint) {
	a, b = listen(t, "a", "127.0.10.101:0"), listen(t, "b", "127.0.10.102:0")
	a.start(b)
	b.start(a)
	require.Equal(t, "up b 1", <-a.events)
	require.Equal(t, "up a 1", <-b.events)
	return a, b
}

func (e *endpoint) Up(who Identity)                           { e.events <- fmt.Sprint("up ", who.Name, " ", who.Incarnation) }
func (e *endpoint) Down(_ string, cause error)                { e.downs <- cause }
func (e *endpoint) Receive(_ string, _ Route, message []byte) { e.events <- string(message) }

func (e *endpoint) Removed(by string) { e.events <- "removed by " + by }

func (e *endpoint) AnswerJoin(_ context.Context, _ Versions, request []byte) ([]byte, error) {
	return request, nil
}

func (e *endpoint) Serve(ctx context.Context, _ string, route Route, request []byte) ([]byte, error) {
	if route.Service == serviceHang {
		e.events <- "serving"
		<-ctx.Done()
		e.events <- "released"
	}
	return request, nil
}

func TestIdleConnectionsAreBoundedAndKeepNoPeerOut(t *testing.T) {
	const limit, idle = 4, 20
	a, b := listen(t, "a", "127.0.10.101:0"), listen(t, "b", "127.0.10.102:0")
	b.handshakes.limit = limit
	b.start(a)
	// Before this time no handshake has timed out, so only the limit can close one or make room.
	deadline := time.Now().Add(handshakeTimeout)
	var conns []net.Conn
	for range idle {
		conn, err := net.Dial("tcp", b.Address())
		require.NoError(t, err)
		t.Cleanup(func() { conn.Close() })
		conns = append(conns, conn)
	}
	for _, conn := range conns[:idle-limit] {
		require.NoError(t, conn.SetReadDeadline(deadline))
		_, err := conn.Read(make([]byte, 1))
		require.ErrorIs(t, err, io.EOF)
	}
	a.start(b)
	require.Equal(t, "up a 1", <-b.events)
	require.True(t, time.Now().Before(deadline))
}

func TestLargeCallArrivesWhole(t *testing.T) {
	a, _ := connect(t)
	for _, size := range []int{0, partSize, partSize + 1, 3 * partSize, 8 << 20} {
		request := bytes.Repeat([]byte("1234567"), size/7+1)[:size]
		reply, err := a.Call(t.Context(), "b", Route{}, request)
		require.NoError(t, err)
		require.True(t, bytes.Equal(request, reply))
	}
	_, err := a.Call(t.Context(), "b", Route{}, make([]byte, MaxBody+1))
	require.ErrorContains(t, err, "the limit is")
	require.False(t, a.Send("b", Route{}, make([]byte, MaxMessage+1)))
}

func TestLargeBodiesTakeTurnsBehindSmallOnes(t *testing.T) {
	s := idleSession(t)
	s.enqueue(frame{kind: kindReply, call: 1, body: make([]byte, 3*partSize)})
	s.enqueue(frame{kind: kindRequest, call: 2, body: make([]byte, 2*partSize)})
	written := bytes.NewBuffer(s.dequeue(nil))
	s.enqueue(frame{kind: kindRequest, call: 3})
	for len(s.large) > 0 {
		written.Write(s.dequeue(nil))
	}
	var calls []uint64
	for frames := (frameReader{source: written}); written.Len() > 0; {
		f, err := frames.next()
		require.NoError(t, err)
		calls = append(calls, f.call)
	}
	require.Equal(t, []uint64{1, 3, 2, 1, 2, 1}, calls)
}

func TestBacklogDropsMessagesButNotBroadcasts(t *testing.T) {
	s := idleSession(t)
	for range maxBacklog / MaxMessage {
		require.True(t, s.send(Route{}, make([]byte, MaxMessage)))
	}
	require.False(t, s.send(Route{}, nil))
	s.sendUrgent(Route{}, []byte("urgent"))
	written := bytes.NewBuffer(s.dequeue(nil))
	first, err := (&frameReader{source: written}).next()
	require.NoError(t, err)
	require.Equal(t, "urgent", string(first.body), "it passes the backlog")
	require.Equal(t, headerSize+MaxMessage, written.Len(), "and the next need wait for only one message")
}

// idleSession has no connection, so what is queued stays there.
func idleSession(t *testing.T) *session {
	return newSession(newPeer(listen(t, "a", "127.0.10.101:0").Mesh, "b"), "")
}

func hangingCall(ctx context.Context, t *testing.T, a, b *endpoint) <-chan error {
	result := make(chan error, 1)
	go func() {
		_, err := a.Call(ctx, "b", Route{Service: serviceHang}, nil)
		result <- err
	}()
	require.Equal(t, "serving", <-b.events)
	return result
}

func TestCancellingReachesTheServer(t *testing.T) {
	a, b := connect(t)
	ctx, cancel := context.WithCancel(t.Context())
	result := hangingCall(ctx, t, a, b)
	cancel()
	require.ErrorIs(t, <-result, context.Canceled)
	require.Equal(t, "released", <-b.events)
}

func TestCrashIsSeenByEitherEnd(t *testing.T) {
	a, b := connect(t)
	result := hangingCall(t.Context(), t, a, b)
	require.NoError(t, b.Close())
	require.ErrorIs(t, <-result, ErrDown)
	require.ErrorIs(t, <-a.downs, syscall.ECONNREFUSED)
	require.False(t, a.Send("b", Route{}, nil))

	a, b = connect(t)
	require.NoError(t, a.Close())
	require.ErrorIs(t, <-b.downs, syscall.ECONNREFUSED)
}

func TestBrokenConnectionIsNoFailure(t *testing.T) {
	a, b := connect(t)
	b.peers()["a"].current.Load().close()
	require.Equal(t, "up b 1", <-a.events)
	require.True(t, a.Send("b", Route{}, []byte("hello")))
	require.Equal(t, "up a 1", <-b.events)
	require.Equal(t, "hello", <-b.events)
	require.Empty(t, a.downs)
	require.Empty(t, b.downs)
}

// impersonate connects to b as node a would, and then says nothing.
func impersonate(t *testing.T, a, b *endpoint) {
	raw, err := net.Dial("tcp", b.Address())
	require.NoError(t, err)
	t.Cleanup(func() { raw.Close() })
	_, err = sayHello(t.Context(), tls.Client(raw, a.keys[0]), a.hello())
	require.NoError(t, err)
}

func TestSilenceAndRestartAreFailures(t *testing.T) {
	a, b := listen(t, "a", "127.0.10.101:0"), listen(t, "b", "127.0.10.102:0")
	b.start(a)
	impersonate(t, a, b)
	require.Equal(t, "up a 1", <-b.events)
	a.cfg.Self.Incarnation++
	impersonate(t, a, b)
	require.Equal(t, "up a 2", <-b.events)
	require.ErrorIs(t, <-b.downs, errRestarted)
	require.EqualError(t, <-b.downs, "silent for 400ms")
}

func TestAnotherSecretIsNotAdmitted(t *testing.T) {
	a, b := listen(t, "a", "127.0.10.101:0"), listen(t, "b", "127.0.10.102:0")
	b.start(a)
	other, err := deriveTLS([]byte("another secret"))
	require.NoError(t, err)
	other.VerifyConnection = nil // So that it is the accepting end which must refuse.
	raw, err := net.Dial("tcp", b.Address())
	require.NoError(t, err)
	defer raw.Close()
	_, err = sayHello(t.Context(), tls.Client(raw, other), a.hello())
	require.Error(t, err)
	require.Empty(t, b.events)
}

func TestAnotherVersionIsNamed(t *testing.T) {
	theirs, err := readHello(strings.NewReader("\x00\x15" + `{"version":2,"new":1}`))
	require.NoError(t, err)
	old := hello{Version: 1, Identity: Identity{Versions: Versions{1, 1}}}
	require.ErrorContains(t, old.compare(theirs), "its cluster is at version 2, and this node speaks versions up to 1")
	require.ErrorContains(t, theirs.compare(old), "it speaks versions up to 1, and the cluster is at version 2")
	behind := hello{Version: 1, Identity: Identity{Versions: Versions{1, 2}}}
	for _, other := range []hello{old, theirs} {
		require.NoError(t, behind.compare(other))
		require.NoError(t, other.compare(behind))
	}
}

func FuzzFrames(f *testing.F) {
	f.Add(frame{kindRequest, Route{1, 2}, 3, []byte("body")}.append(frame{}.append(nil)))
	f.Fuzz(func(t *testing.T, input []byte) {
		_, _ = readHello(bytes.NewReader(input))
		frames := frameReader{source: bytes.NewReader(input)}
		var again []byte
		for next, err := frames.next(); err == nil; next, err = frames.next() {
			again = next.append(again)
		}
		require.True(t, bytes.HasPrefix(input, again))
	})
}
