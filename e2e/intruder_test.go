package e2e

import (
	"fmt"
	"net"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/emiago/sipgo/sip"
	"github.com/stretchr/testify/require"

	"holdfast/internal/client/radio"
	"holdfast/internal/model"
	"holdfast/internal/testbed"
)

// rawSIP is a UDP socket that sends SIP as it is given.
type rawSIP struct {
	*net.UDPConn
	tc   *testCluster
	sent int
}

func (tc *testCluster) rawSIP(from netip.Addr, to netip.AddrPort) *rawSIP {
	conn, err := net.DialUDP("udp", &net.UDPAddr{IP: from.AsSlice()}, net.UDPAddrFromAddrPort(to))
	tc.must(err)
	tc.t.Cleanup(func() { conn.Close() })
	return &rawSIP{UDPConn: conn, tc: tc}
}

// send adds a Via, a CSeq and a Content-Length.
func (b *rawSIP) send(start string, headers ...string) {
	b.sent++
	method, _, _ := strings.Cut(start, " ")
	if method == "SIP/2.0" {
		method = "INVITE"
	} else {
		start += " SIP/2.0"
	}
	_, err := fmt.Fprintf(b, "%s\r\nVia: SIP/2.0/UDP %s;branch=z9hG4bK%d\r\nCSeq: %d %s\r\n%s\r\nContent-Length: 0\r\n\r\n",
		start, b.LocalAddr(), b.sent, 1000+b.sent, method, strings.Join(headers, "\r\n"))
	b.tc.must(err)
}

// ask returns the final response.
func (b *rawSIP) ask(start string, headers ...string) *sip.Response {
	b.tc.t.Helper()
	b.send(start, headers...)
	b.tc.must(b.SetReadDeadline(time.Now().Add(testTimeout)))
	for buffer := make([]byte, 1<<16); ; {
		n, err := b.Read(buffer)
		b.tc.must(err)
		msg, _ := sip.ParseMessage(buffer[:n])
		if res, ok := msg.(*sip.Response); ok && !res.IsProvisional() && int(res.CSeq().SeqNo) == 1000+b.sent {
			return res
		}
	}
}

func TestAStrangerCausesNoCommit(t *testing.T) {
	tc := start(t, 1)
	n := tc.Nodes[0]
	tc.register(ann, n, plainPhone)
	commits := func() float64 {
		metrics, err := n.Metrics(tc.ctx)
		tc.must(err)
		return metrics.Sum("holdfast_cluster_commit_seconds_count")
	}
	stranger := tc.rawSIP(tc.ClientAddress(0), n.SIP)
	// The node may still be filing the audit event of its provisioning. A commit that the stranger caused would come in every round.
	tc.eventually(func() error {
		before := commits()
		require.Positive(t, before)
		tryAsStranger(t, stranger)
		if after := commits(); after != before {
			return fmt.Errorf("the commits went from %v to %v", before, after)
		}
		return nil
	})
}

func tryAsStranger(t *testing.T, stranger *rawSIP) {
	for slot := range uint32(12) {
		tag := ";tag=" + model.FormatID(model.NewID(slot*85, 1<<40))
		first := []string{"From: <" + ann + ">;tag=a", "To: <" + ann + ">", "Call-ID: c", "Contact: <sip:a@b>", "Event: presence"}
		inDialog := []string{"From: <" + ann + ">;tag=a", "To: <" + bob + ">" + tag, "Call-ID: c"}
		stranger.send("ACK "+bob, inDialog...)
		stranger.send("SIP/2.0 486 Busy Here", "From: <"+bob+">"+tag, "To: <"+ann+">;tag=a", "Call-ID: c")
		for _, method := range []string{"INVITE", "BYE", "UPDATE", "INFO", "SUBSCRIBE", "OPTIONS", "CANCEL"} {
			require.Equal(t, 481, stranger.ask(method+" "+bob, inDialog...).StatusCode, method)
		}
		for method, status := range map[string]int{"REGISTER": 401, "INVITE": 407, "MESSAGE": 407, "PUBLISH": 407, "SUBSCRIBE": 407,
			"CANCEL": 481} {
			require.Equal(t, status, stranger.ask(method+" "+testbed.ID("mcptt"), first...).StatusCode, method)
		}
	}
}

func TestKnowingItsTagsGivesNoWayIntoADialog(t *testing.T) {
	tc := start(t, 1)
	n := tc.Nodes[0]
	caller, callee := tc.register(ann, n), tc.register(bob, n, autoAnswer)
	call := caller.leg(caller.CallUser(tc.ctx, bob))
	callee.awaitInvite()
	answer := call.awaitSIP("INVITE", 200)
	dialog := []string{"From: " + answer.Header("From"), "To: " + answer.Header("To"), "Call-ID: " + answer.Header("Call-ID"),
		"Contact: <sip:a@b>"}

	elsewhere := tc.rawSIP(tc.ClientAddress(1), n.SIP)
	for _, method := range []string{"INVITE", "UPDATE", "BYE"} {
		require.Equal(t, 481, elsewhere.ask(method+" "+call.Identity(), dialog...).StatusCode, method)
	}
	require.Len(t, tc.session(n).Participants, 2)
	require.Equal(t, 200, tc.rawSIP(tc.ClientAddress(0), n.SIP).ask("BYE "+call.Identity(), dialog...).StatusCode, "the peer's own host")
}

func TestNothingOfOneLegShowsOnAnother(t *testing.T) {
	tc := start(t, 1, func(c *testbed.Config) {
		c.System.Users[0].PublicIdentity, c.System.Users[1].PublicIdentity = "sip:+15550100@ims.test", "sip:+15550199@ims.test"
	})
	as := func(identity string, host int) radioOption {
		return func(c *radio.Config) { c.PublicIdentity, c.Address = identity, tc.ClientAddress(host) }
	}
	a := tc.register(ann, tc.Nodes[0], as("sip:+15550100@ims.test", 1))
	b := tc.register(bob, tc.Nodes[0], as("sip:+15550199@ims.test", 2), autoAnswer)
	private := a.leg(a.CallUser(tc.ctx, bob))
	answered := b.awaitInvite()
	private.modify(radio.Emergency())
	answered.awaitLevel(model.Emergency)
	private.hangUp()
	require.Error(t, answered.awaitEnd())
	listener, talker := b.join(fire), a.join(fire, radio.Emergency(), radio.Alert(), radio.ImplicitRequest())
	listener.awaitTalker(talker.User())

	for _, pair := range [][2]*device{{a, b}, {b, a}} {
		secrets := map[string]bool{}
		for _, d := range pair[0].traffic() {
			if msg, err := sip.ParseMessage(d.Data); err == nil && !d.Received {
				branch, _ := msg.Via().Params.Get("branch")
				own := msg.From().Address
				if _, response := msg.(*sip.Response); response {
					own = msg.To().Address
				}
				secrets[d.From.Addr().String()], secrets[msg.CallID().Value()], secrets[branch], secrets[own.User] = true, true, true, true
			}
		}
		require.Greater(t, len(secrets), 6)
		for _, d := range pair[1].traffic() {
			for secret := range secrets {
				require.NotContains(t, string(d.Data), secret)
			}
		}
	}
}
