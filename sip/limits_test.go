package sip

import (
	"fmt"
	"io"
	"net"
	"net/netip"
	"strings"
	"testing"
	"time"

	sipgo "github.com/emiago/sipgo/sip"
	"github.com/icholy/digest"
	"github.com/stretchr/testify/require"

	"holdfast/internal/model"
	"holdfast/sip/internal/wire"
)

func TestWrongPasswordsLockOutOnlyThatSourceAndIdentity(t *testing.T) {
	b := newBorder(t)
	login := func(remote, user, password string) string {
		b.flow.Remote = remote
		identity := []string{"From: <sip:" + user + ">;tag=a", "To: <sip:" + user + ">"}
		res := b.put(b.Compose("REGISTER sip:x", "", identity...))
		if res.StatusCode == 401 {
			signed := b.Compose("REGISTER sip:x", "", append(identity, b.sign(res, 0, digest.Options{Method: wire.REGISTER, URI: "sip:x", Username: user, Password: password}))...)
			b.put(signed) // Its retransmission must not count.
			res = b.put(signed)
		}
		return fmt.Sprint(res.StatusCode, values(res, "Warning"))
	}
	const nat, core = "127.0.0.7:4000", "127.0.5.1:5060"
	for range maxFailures - 1 {
		require.Contains(t, login(nat, "bob@x", "guess"), "wrong user name or password")
	}
	require.Equal(t, "200 []", login(nat, "bob@x", "secret"))
	login(nat, "bob@x", "guess")
	require.Contains(t, login("127.0.0.7:4001", "bob@x", "secret"), "locked out")
	require.Equal(t, "200 []", login("127.0.0.8:4000", "bob@x", "secret"), "the user elsewhere")
	require.Equal(t, "200 []", login(nat, "+100@ims", "secret"), "another behind that NAT")
	for range 2 * maxFailures {
		login(core, "bob@x", "guess")
	}
	require.Equal(t, "200 []", login(core, "bob@x", "secret"))

	r := &received{}
	require.Nil(t, r.Parse([]byte(b.Compose("REGISTER sip:x", "")), &model.Flow{Remote: nat}))
	require.EqualValues(t, 401, b.checkPassword(r, "sip:bob@x", "x", nil, time.Now().Add(lockTime)).Status, "the lock ends")
}

// flood returns how many of a source's messages get past its limit before the first that does not.
func (b *border) flood(remote string) (passed int64) {
	sockets, source := &transport{edge: b.Edge}, &connection{remote: netip.MustParseAddrPort(remote)}
	for text := []byte(b.Compose("OPTIONS sip:x", "")); passed < 3*hostRate.burst && sockets.affords(source, text); {
		passed++
	}
	return passed
}

func TestAFloodCostsOnlyItsSource(t *testing.T) {
	b := newBorder(t)
	b.flow.Remote = "127.0.0.7:9"
	require.Equal(t, 200, b.ask("REGISTER sip:x", "").StatusCode)
	require.InDelta(t, flowRate.burst, b.flood("127.0.0.7:1"), float64(flowRate.burst/2))
	require.Equal(t, []string{`399 x "more than 200 messages a second from this address and port"`}, values(b.answer(), "Warning"))
	for port := 100; b.flood(fmt.Sprint("127.0.0.7:", port)) >= flowRate.burst; port++ {
		require.Less(t, port, 200, "a host has a limit over all its ports")
	}
	require.GreaterOrEqual(t, b.flood("127.0.0.7:9"), flowRate.burst, "a user behind the same NAT")
	require.GreaterOrEqual(t, b.flood("127.0.0.8:1"), flowRate.burst, "another host")
	require.Equal(t, 3*hostRate.burst, b.flood("127.0.5.1:1"), "a core")
	b.cfg.Exempt = []netip.Prefix{netip.MustParsePrefix("127.0.0.7/32")}
	require.Equal(t, 3*hostRate.burst, b.flood("127.0.0.7:1"))
}

const emergencyInfo = `<mcpttinfo><mcptt-Params><session-type>chat</session-type><mcptt-request-uri>sip:chat@x</mcptt-request-uri>` +
	`<emergency-ind>true</emergency-ind></mcptt-Params></mcpttinfo>`

// assert sends a request in a user's name through the core, and returns the edge's own answer, or "".
func (b *border) assert(user, start, content string, headers ...string) string {
	b.flow.Remote = "127.0.5.1:5060"
	res := b.put(b.Compose(start, content, append(headers, infoType, "P-Asserted-Identity: <sip:"+user+">")...))
	if res == nil {
		return ""
	}
	return fmt.Sprint(res.StatusCode, values(res, "Warning"), len(values(res, "Retry-After")))
}

func TestAUserWhoFloodsCanStillRaiseAnEmergency(t *testing.T) {
	b := newBorder(t)
	answer := ""
	for sent := int64(0); answer == ""; sent++ {
		require.Less(t, sent, 10*userRate.burst)
		answer = b.assert("+100@ims", "MESSAGE sip:mcptt@x", chatInfo)
		b.Deliver(&model.Delivery{Settled: []uint64{b.courier.ticket}})
	}
	require.Equal(t, `503 [399 x "more than 50 requests a second from this user"] 1`, answer)
	require.Empty(t, b.assert("+100@ims", "INVITE sip:mcptt@x", emergencyInfo))
	require.Empty(t, b.assert("bob@x", "INVITE sip:mcptt@x", chatInfo))
}

func TestACongestedNodeRefusesOnlyOrdinaryWork(t *testing.T) {
	for name, congest := range map[string]func(*border){
		"commits are late": func(b *border) { b.courier.ordinary[0].arrived = time.Now().Add(-time.Second) },
		"the socket is behind": func(b *border) {
			b.load.lag, b.load.sampled, b.load.strainUntil = time.Second, time.Now().Add(time.Hour), time.Now().Add(time.Hour)
		},
	} {
		t.Run(name, func(t *testing.T) {
			b := newBorder(t)
			for range fewWaiting + 1 {
				require.Empty(t, b.assert("bob@x", "INVITE sip:mcptt@x", chatInfo))
			}
			congest(b)
			require.Empty(t, b.assert("bob@x", "INVITE sip:mcptt@x", chatInfo, "CSeq: 999 INVITE"), "some are always taken")
			b.load.assured.fullAt.Store(sinceStart(time.Now().Add(time.Hour)))

			const refused = `500 [399 x "the server is congested"] 1`
			inDialog := "To: <sip:mcptt@x>;tag=" + model.FormatID(9)
			require.Equal(t, refused, b.assert("+100@ims", "INVITE sip:mcptt@x", chatInfo))
			require.Equal(t, refused, b.assert("+100@ims", "INVITE sip:mcptt@x", chatInfo, inDialog))
			require.Equal(t, refused, b.assert("bob@x", "INVITE sip:mcptt@x", emergencyInfo), "an emergency without the right")
			require.Empty(t, b.assert("bob@x", "INVITE sip:mcptt@x", chatInfo, "CSeq: 999 INVITE"), "a retransmission")
			require.Empty(t, b.assert("+100@ims", "INVITE sip:mcptt@x", emergencyInfo))
			require.Empty(t, b.assert("+100@ims", "INVITE sip:mcptt@x", emergencyInfo, inDialog))
			require.Empty(t, b.assert("+100@ims", "MESSAGE sip:mcptt@x", strings.ReplaceAll(emergencyInfo, "emergency-ind", "alert-ind")))
			require.Empty(t, b.assert("+100@ims", "BYE sip:mcptt@x", "", inDialog))
			require.Empty(t, b.assert("+100@ims", "CANCEL sip:mcptt@x", ""))
		})
	}
}

func TestOnlyAQueueThatStandsIsCongestion(t *testing.T) {
	var l load
	now := time.Now()
	after := func(elapsed, lag time.Duration) time.Duration {
		now = now.Add(elapsed)
		l.observe(lag, now)
		return l.standingLag(now)
	}
	require.Zero(t, after(0, time.Second), "a pause")
	require.Zero(t, after(time.Minute, time.Second), "another, much later")
	require.Zero(t, after(standingTime/2, lateRead))
	require.Equal(t, lateRead, after(standingTime/2, lateRead))
	require.Zero(t, after(time.Millisecond, 0))
	require.Equal(t, lateRead, after(time.Millisecond, lateRead), "under strain, at once")
	require.Zero(t, l.standingLag(now.Add(2*standingTime)), "no traffic, no queue")
}

func TestADisksHiccupIsNoCongestion(t *testing.T) {
	b := newBorder(t)
	for range fewWaiting + 1 {
		require.Empty(t, b.assert("bob@x", "INVITE sip:mcptt@x", chatInfo))
	}
	stands := func(after time.Duration) bool {
		oldest, _ := b.courier.backlog(b.courier.ordinary[0].arrived.Add(after))
		return oldest > lateCommit
	}
	require.False(t, stands(hiccup-1))
	require.True(t, stands(hiccup))
	b.courier.unsettled += manyWaiting
	require.True(t, stands(2*lateCommit), "a flood")
	b.courier.unsettled -= manyWaiting
	b.courier.strain(time.Now())
	require.True(t, stands(2*lateCommit), "under strain")
}

func TestTheWindowFindsWhatTheClusterCanTake(t *testing.T) {
	const commit, each = 5 * time.Millisecond, 500 * time.Microsecond // So 60 more requests are 30 ms more.
	var w window
	now := time.Now()
	require.False(t, w.full(1000, now), "no strain, no limit")
	w.strain(now)
	w.settled(now.Add(-commit), now)
	for range 500 {
		w.strain(now)
		waiting := 0
		for !w.full(waiting, now) {
			waiting++
		}
		arrived := now.Add(1)
		now = arrived.Add(commit + time.Duration(waiting)*each)
		for range waiting {
			w.settled(arrived, now)
		}
	}
	require.InDelta(t, 55, w.size, 8)
	require.False(t, w.full(1000, now.Add(2*strainTime)))
}

func TestAMessageThatFellsAShardIsNotOfferedAgain(t *testing.T) {
	b := newBorder(t)
	require.Nil(t, b.ask("INVITE sip:mcptt@x", ""))
	b.Deliver(&model.Delivery{Failed: []uint64{b.offers[0].RequestId}})
	require.Equal(t, 500, b.answer().StatusCode)
	b.term++
	b.LeadersChanged()
	require.Len(t, b.offers, 1)
}

func (w *wired) dial(network string) *peer {
	conn, err := net.Dial(network, w.cfg.Address.String())
	require.NoError(w.t, err)
	w.t.Cleanup(func() { conn.Close() })
	return &peer{Conn: conn}
}

func (w *wired) served(p *peer) bool {
	p.say(w.Framed("OPTIONS sip:x", ""))
	return p.hear() != nil
}

func TestConnectionsThatOnlyTakeUpRoomAreClosed(t *testing.T) {
	w := plugIn(t, &ours, nil)
	sockets := w.trunks.sockets
	user, idle, slowTCP, slowTLS := w.dial("tcp"), w.dial("tcp"), w.dial("tcp"), w.dialTLS(nil)
	require.True(t, w.served(user))
	w.Deliver(&model.Delivery{Messages: []*model.Outbound{{Flow: &model.Flow{Connection: sockets.numberOf(user)}, Data: wire.BlankLine}}})

	for _, p := range []*peer{slowTCP, slowTLS} {
		p.say("INVITE sip:")
		require.Eventually(t, func() bool { return sockets.table.get(sockets.numberOf(p)).begunAt.Load() != 0 }, eventually, time.Millisecond)
	}
	sockets.sweep(time.Now().Add(messageTimeout + time.Second))
	require.Nil(t, slowTCP.hear())
	require.Nil(t, slowTLS.hear())
	require.True(t, w.served(idle))
	sockets.sweep(time.Now().Add(strangerIdle + time.Second))
	require.Nil(t, idle.hear())
	require.Eventually(t, func() bool { return valueOf(w.metrics.connections) == 1 }, eventually, time.Millisecond)

	for range maxSiteConnections {
		require.True(t, w.served(w.dial("tcp")))
	}
	for _, p := range []*peer{w.dial("tcp"), w.dialTLS(nil)} {
		p.say(w.Framed("OPTIONS sip:x", ""))
		require.NoError(t, p.SetReadDeadline(time.Now().Add(eventually)))
		answer, err := io.ReadAll(p)
		require.NoError(t, err, "it is closed")
		require.Regexp(t, "(?s)^SIP/2.0 503 .*Retry-After.*256 connections", string(answer))
	}
	silent := w.dial("tcp")
	require.Eventually(t, func() bool { return sockets.numberOf(silent) != 0 }, eventually, time.Millisecond)
	sockets.sweep(time.Now().Add(messageTimeout + time.Second))
	require.Eventually(t, func() bool { return valueOf(w.metrics.connections) == 1+maxSiteConnections }, eventually, time.Millisecond)
	require.True(t, w.served(user))
}

func (t *transport) numberOf(p *peer) uint64 {
	t.table.mu.Lock()
	defer t.table.mu.Unlock()
	for id, conn := range t.table.byID {
		if conn.remote.String() == p.LocalAddr().String() && conn.secure == (p.RemoteAddr().String() == t.edge.cfg.TLS.String()) {
			return id
		}
	}
	return 0
}

func (b *border) congest() {
	later := time.Now().Add(time.Hour)
	b.load.lag, b.load.sampled, b.load.strainUntil = time.Second, later, later
	b.load.assured.fullAt.Store(sinceStart(later))
}

func TestOnlyAKnownSenderHasTheEmergenciesReserve(t *testing.T) {
	const radio, newPort, stranger = "127.0.0.7:4000", "127.0.0.7:4001", "127.0.0.8:4000"
	emergency := []string{"To: <sip:mcptt@x>;tag=" + model.FormatID(9), "Resource-Priority: mcpttp.15"}
	b := newBorder(t)
	require.Equal(t, 200, b.ask("REGISTER sip:x", "").StatusCode)
	b.congest()
	urgent := func(res *sipgo.Response) bool {
		require.Nil(t, res)
		return b.lastOffer().Urgent
	}

	b.flow.Remote = stranger
	require.Equal(t, 500, b.put(b.Compose("INVITE sip:s", "", emergency...)).StatusCode)
	require.False(t, urgent(b.put(b.Compose("INFO sip:s", "", emergency...))), "it is never shed, but it waits with ordinary work")
	b.load.lag = 2 * lateRead
	forged := `Authorization: Digest realm="x", response="1", nc=00000001`
	require.Equal(t, 500, b.put(b.Compose("INVITE sip:s", "", emergency[0], forged)).StatusCode, "it answers no challenge of ours")
	b.congest()
	require.True(t, urgent(b.ask("INVITE sip:mcptt@x", emergencyInfo, infoType)), "a first request authenticates")
	require.True(t, urgent(b.put(b.Compose("INVITE sip:s", "", emergency...))), "and its flow is then known")

	b.flow.Remote = radio
	b.limits.proven = recent[netip.AddrPort, bool]{} // As at another node than the one that it registered with.
	require.True(t, urgent(b.put(b.Compose("INVITE sip:s", "", emergency...))))

	b.flow.Remote = newPort
	require.Equal(t, 407, b.put(b.Compose("INVITE sip:s", "", emergency...)).StatusCode, "the NAT has given the radio a new port")
	require.True(t, urgent(b.ask("INVITE sip:s", "", emergency...)))
}

func TestOrdinaryMessagesBetweenShardsLeaveTheEmergenciesReserve(t *testing.T) {
	b := newBorder(t)
	d := &model.Dialog{Id: 9, CallId: "c", Target: "sip:mcptt@x", Local: "<sip:a@x>;tag=" + model.FormatID(9), Remote: "<sip:b@x>"}
	data := wire.StartRequest(d, wire.INVITE, 1, wire.ViaOf(d, "h", wire.INVITE, 1)).End()
	for range maxWaiting {
		b.receiveInner(data)
	}
	require.Len(t, b.offers, maxWaiting-reserved)
	require.Empty(t, b.assert("+100@ims", "INVITE sip:mcptt@x", emergencyInfo))
	b.receiveInner(wire.StartRequest(d, wire.INVITE, 1, wire.ViaOf(d, "h", wire.INVITE, 1)).Add("Resource-Priority", "mcpttp.15").End())
	require.Len(t, b.offers, maxWaiting-reserved+2)
}
