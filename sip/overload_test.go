package sip

import (
	"encoding/base64"
	"fmt"
	"net/url"
	"strings"
	"testing"
	"time"

	sipgo "github.com/emiago/sipgo/sip"
	"github.com/stretchr/testify/require"

	"holdfast/internal/model"
	"holdfast/sip/internal/limit"
	"holdfast/sip/internal/wire"
)

const emergencyInfo = `<mcpttinfo><mcptt-Params><session-type>chat</session-type><mcptt-request-uri>sip:chat@x</mcptt-request-uri>` +
	`<emergency-ind>true</emergency-ind></mcptt-Params></mcpttinfo>`

// assert sends a request in a user's name through the core, and returns the edge's own answer, or "".
func (b *harness) assert(user, start, content string, headers ...string) string {
	b.flow.Remote = "127.0.5.1:5060"
	res := b.put(b.Compose(start, content, append(headers, infoType, "P-Asserted-Identity: <sip:"+user+">")...))
	if res == nil {
		return ""
	}
	return fmt.Sprint(res.StatusCode, values(res, "Warning"), len(values(res, "Retry-After")))
}

func TestAUserWhoFloodsCanStillRaiseAnEmergency(t *testing.T) {
	b := newHarness(t)
	answer := ""
	for sent := int64(0); answer == ""; sent++ {
		require.Less(t, sent, 10*limit.UserRate.Burst)
		answer = b.assert("+100@ims", "MESSAGE sip:mcptt@x", chatInfo)
		b.Deliver(&model.Delivery{Settled: []uint64{b.forwarder.lastID}})
	}
	require.Equal(t, `503 [399 x "more than 50 requests a second from this user"] 1`, answer)
	require.Empty(t, b.assert("+100@ims", "INVITE sip:mcptt@x", emergencyInfo))
	require.Empty(t, b.assert("bob@x", "INVITE sip:mcptt@x", chatInfo))
}

func TestACongestedNodeRefusesOnlyOrdinaryWork(t *testing.T) {
	for name, congest := range map[string]func(*harness){
		"commits are late":     func(b *harness) { b.forwarder.ordinary[0].arrived = time.Now().Add(-time.Second) },
		"the socket is behind": func(b *harness) { b.delaySocket(time.Second) },
	} {
		t.Run(name, func(t *testing.T) {
			b := newHarness(t)
			for range limit.FewWaiting + 1 {
				require.Empty(t, b.assert("bob@x", "INVITE sip:mcptt@x", chatInfo))
			}
			congest(b)
			require.Empty(t, b.assert("bob@x", "INVITE sip:mcptt@x", chatInfo, "CSeq: 999 INVITE"), "some are always taken")
			b.useUpAssuredRate()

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

func TestAFloodOfCallsLeavesRoomToAffiliate(t *testing.T) {
	b := newHarness(t)
	b.delaySocket(time.Second)
	b.useUpAssuredRate()
	withdrawal := []string{"Event: presence", "Expires: 0"}
	require.Equal(t, 500, b.put(b.Compose("INVITE sip:mcptt@x", chatInfo, infoType)).StatusCode)
	require.Equal(t, 200, b.ask("PUBLISH sip:mcptt@x", "", withdrawal...).StatusCode)

	b.assured.take(wire.PUBLISH, time.Now().Add(time.Hour))
	require.Equal(t, 500, b.put(b.Compose("PUBLISH sip:mcptt@x", "", withdrawal...)).StatusCode, "a flood of affiliations")
}

func TestNoSpellingOfAnEmergencyIsShed(t *testing.T) {
	b := newHarness(t)
	b.delaySocket(time.Second)
	b.useUpAssuredRate()
	b.forwarder.markOverloaded(time.Now().Add(time.Hour))
	b.flow.Remote = "127.0.5.1:5060"
	const multipart, infoName = "Content-Type: multipart/mixed;boundary=b", "application/vnd.3gpp.mcptt-info+xml"
	inBase64 := func(info string) string {
		return "--b\r\n" + infoType + "\r\nContent-Transfer-Encoding: BASE64\r\n\r\n" +
			base64.StdEncoding.EncodeToString([]byte(info)) + "\r\n--b--"
	}
	referTo := func(info string) string {
		escaped := strings.ReplaceAll(url.PathEscape(info), "-", "%2D")
		return "Refer-To: <sip:chat@x?Content-Type=" + infoName + "&body=" + escaped + ">"
	}
	send := func(start, content, header string) *sipgo.Response {
		return b.put(b.Compose(start+" sip:mcptt@x", content, header, "P-Asserted-Identity: <sip:+100@ims>"))
	}
	for name, r := range map[string]struct{ start, content, header string }{
		"capitals":            {"INVITE", strings.ReplaceAll(emergencyInfo, "emergency-ind", "Emergency-IND"), infoType},
		"base64":              {"INVITE", inBase64(emergencyInfo), multipart},
		"a header alone":      {"INVITE", "", "resource-priority: x.1, MCPTTP.15"},
		"a folded header":     {"INVITE", "", "Resource-Priority: x.1,\r\n mcpttp.15"},
		"a body in a URI":     {"REFER", "", referTo(emergencyInfo)},
		"a priority in a URI": {"REFER", "", "Refer-To: <sip:chat@x?Resource-Priority=mcpttp.15>"},
	} {
		require.Nil(t, send(r.start, r.content, r.header), name)
		require.True(t, b.lastForwarded().Urgent, name)
	}
	require.Equal(t, 415, send("INVITE", "packed", "Content-Encoding: gzip").StatusCode)
	require.Equal(t, 500, send("INVITE", inBase64(chatInfo), multipart).StatusCode)
	require.Equal(t, 500, send("REFER", "", referTo(chatInfo)).StatusCode)
}

func TestAnOverloadedNodeRefusesBeforeItParses(t *testing.T) {
	b := newHarness(t)
	invite := func(headers ...string) string { return b.assert("bob@x", "INVITE sip:mcptt@x", chatInfo, headers...) }
	const admitted, faulty = "CSeq: 999 INVITE", "Session-Expires: soon"
	require.Empty(t, invite(admitted))
	require.Contains(t, invite(faulty), "400")

	b.delaySocket(time.Second)
	b.useUpAssuredRate()
	b.forwarder.markOverloaded(time.Now().Add(time.Hour))
	require.Empty(t, invite(admitted), "a retransmission")
	require.Equal(t, `500 [399 x "the server is congested"] 1`, invite(faulty), "only a parse would find the fault")
}

func TestADisksStallIsNoCongestion(t *testing.T) {
	b := newHarness(t)
	for range limit.FewWaiting + 1 {
		require.Empty(t, b.assert("bob@x", "INVITE sip:mcptt@x", chatInfo))
	}
	queueing := func(after time.Duration) bool {
		oldest, _ := b.forwarder.backlog(b.forwarder.ordinary[0].arrived.Add(after))
		return oldest > limit.LateCommit
	}
	require.False(t, queueing(stallTolerance-1))
	require.True(t, queueing(stallTolerance))
	b.forwarder.unsettled += manyWaiting
	require.True(t, queueing(2*limit.LateCommit), "a flood")
	b.forwarder.unsettled -= manyWaiting
	b.forwarder.markOverloaded(time.Now())
	require.True(t, queueing(2*limit.LateCommit), "during an overload")
}

// delaySocket makes datagrams seem to wait for so long, for the rest of the test.
func (b *harness) delaySocket(lag time.Duration) {
	for i := range time.Duration(10) {
		b.socketLag.Observe(lag, time.Now().Add(time.Hour+i*20*time.Millisecond))
	}
}

// useUpAssuredRate leaves nothing of the ordinary work that is always taken, for the rest of the test.
func (b *harness) useUpAssuredRate() { b.assured.take(wire.INVITE, time.Now().Add(time.Hour)) }

func TestOnlyAKnownSenderHasTheEmergenciesReserve(t *testing.T) {
	const radio, newPort, unknown = "127.0.0.7:4000", "127.0.0.7:4001", "127.0.0.8:4000"
	emergency := []string{"To: <sip:mcptt@x>;tag=" + model.FormatID(9), "Resource-Priority: mcpttp.15"}
	b := newHarness(t)
	require.Equal(t, 200, b.ask("REGISTER sip:x", "").StatusCode)
	b.delaySocket(time.Second)
	b.useUpAssuredRate()
	urgent := func(res *sipgo.Response) bool {
		require.Nil(t, res)
		return b.lastForwarded().Urgent
	}

	b.flow.Remote = unknown
	require.Equal(t, 500, b.put(b.Compose("INVITE sip:s", "", emergency...)).StatusCode)
	require.False(t, urgent(b.put(b.Compose("INFO sip:s", "", emergency...))), "it is never shed, but it waits with ordinary work")
	b.delaySocket(2 * limit.LateRead)
	forged := `Authorization: Digest realm="x", response="1", nc=00000001`
	require.Equal(t, 500, b.put(b.Compose("INVITE sip:s", "", emergency[0], forged)).StatusCode, "it answers no challenge of ours")
	b.delaySocket(time.Second)
	require.True(t, urgent(b.ask("INVITE sip:mcptt@x", emergencyInfo, infoType)), "a first request authenticates")
	require.True(t, urgent(b.put(b.Compose("INVITE sip:s", "", emergency...))), "and its flow is then known")

	b.flow.Remote = radio
	b.sources = limit.NewSources() // As at another node than the one that it registered with.
	require.True(t, urgent(b.put(b.Compose("INVITE sip:s", "", emergency...))))

	b.flow.Remote = newPort
	require.Equal(t, 407, b.put(b.Compose("INVITE sip:s", "", emergency...)).StatusCode, "the NAT has given the radio a new port")
	require.True(t, urgent(b.ask("INVITE sip:s", "", emergency...)))
}

func TestOrdinaryMessagesBetweenShardsLeaveTheEmergenciesReserve(t *testing.T) {
	b := newHarness(t)
	d := &model.Dialog{Id: 9, CallId: "c", Target: "sip:mcptt@x", Local: "<sip:a@x>;tag=" + model.FormatID(9), Remote: "<sip:b@x>"}
	data := wire.StartRequest(d, wire.INVITE, 1, wire.ViaOf(d, "h", wire.INVITE, 1)).End()
	for range maxWaiting {
		b.receiveInterShard(data)
	}
	require.Len(t, b.forwarded, maxWaiting-reservedForDistress)
	require.Empty(t, b.assert("+100@ims", "INVITE sip:mcptt@x", emergencyInfo))
	b.receiveInterShard(wire.StartRequest(d, wire.INVITE, 1, wire.ViaOf(d, "h", wire.INVITE, 1)).Add("Resource-Priority", "mcpttp.15").End())
	require.Len(t, b.forwarded, maxWaiting-reservedForDistress+2)
}
