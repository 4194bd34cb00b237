package e2e

import (
	"fmt"
	"net/netip"
	"net/url"
	"strconv"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"holdfast/internal/client/radio"
	"holdfast/internal/model"
	"holdfast/internal/testbed"
)

const (
	// gatewayHost is the client address of Kamailio as a telephone gateway, and of SIPp as the telephone behind it.
	gatewayHost = 60
	// The gateway's ports, as testdata/gateway.cfg has them. Nothing listens on the last.
	workingPort, fullPort, hungPort, closedPort = 5060, 5062, 5064, 5066

	telephone                 = "tel:+15550199"
	annsNumber, harbourNumber = "+15550101", "+15550102"
)

// withPhoneCalls lets Ann dial out. The right needs cluster version 2, so the cluster's first provisioning waits for that.
func withPhoneCalls(c *testbed.Config) {
	c.System.Roles["caller"] = testbed.Role{Allow: []string{"all", "phone-call"}}
	c.System.Users[0].Role = "caller"
}

func (tc *testCluster) gatewayAt(port uint16) netip.AddrPort {
	return netip.AddrPortFrom(tc.ClientAddress(gatewayHost), port)
}

// startWithGateway provisions some of the gateway's ports, the last of which must work, and waits until every node has found that out.
func startWithGateway(t *testing.T, transport string, ports ...uint16) *testCluster {
	tc := start(t, 3, withPhoneCalls)
	tc.launchKamailio("e2e/testdata/gateway.cfg", []string{"PHONES=" + strconv.Quote("sip:"+tc.gatewayAt(5070).String())},
		tc.gatewayAt(workingPort), tc.gatewayAt(fullPort), tc.gatewayAt(hungPort))
	var addresses []string
	for _, port := range ports {
		addresses = append(addresses, transport+"://"+tc.gatewayAt(port).String())
	}
	n := tc.Nodes[0]
	tc.answer(n, 200, "PUT /v1/gateways/pstn", jsonOf(map[string]any{"addresses": addresses, "prefixes": "+1555"}))
	tc.answer(n, 200, "PATCH /v1/users/ann", jsonOf(map[string]any{"phone_number": annsNumber, "phone_callers": "+1555*"}))
	tc.answer(n, 200, "PATCH /v1/groups/harbour", jsonOf(map[string]any{"phone_number": harbourNumber, "phone_callers": "+15550199"}))
	for _, n := range tc.Nodes {
		tc.awaitCount(n, 1, "holdfast_gateway_address_up", addresses[len(addresses)-1])
	}
	return tc
}

// telephone starts SIPp behind the gateway, for one call. It sends back all the voice that it gets.
func (tc *testCluster) telephone(scenario string, args ...string) (succeeds func()) {
	return tc.launchSIPp(scenario, tc.ClientAddress(gatewayHost), append(args, "-m", "1", "-rtp_echo")...)
}

func (tc *testCluster) dialIn(number string, via *testbed.Node, transport string) (succeeds func()) {
	node := via.SIP.String() + ";transport=" + transport
	return tc.telephone("telephone_dials", tc.gatewayAt(workingPort).String(), "-key", "number", number, "-key", "node", node)
}

func TestACallOutFindsAnAddressThatWorksAndOutlivesItsNode(t *testing.T) {
	for _, transport := range []string{"udp", "tcp"} {
		t.Run(transport, func(t *testing.T) {
			tc := startWithGateway(t, transport, closedPort, fullPort, hungPort, workingPort)
			succeeds := tc.telephone("telephone_answers")
			victim := tc.leaderOfCallsBy(ann)
			closed := fmt.Sprintf("%s://%s", transport, tc.gatewayAt(closedPort))
			tc.eventually(func() error {
				return mentions(victim.Log(), `"a gateway's address is down" gateway=pstn address=`+closed)
			})
			metrics, err := victim.Metrics(tc.ctx)
			tc.must(err)
			assert.Zero(t, metrics.Sum("holdfast_gateway_address_up", closed))

			caller := tc.register(ann, tc.Others(victim)[0], pcmu)
			out := caller.leg(caller.CallUser(tc.ctx, telephone))
			caller.awaitDatagram(func(d radio.Datagram) bool { return begins(d, "SIP/2.0 180") })
			speech := out.speak()
			speech.reaches(out)

			victim.Kill()
			out.awaitLeaving(victim)
			speech.reaches(out)
			out.hangUp()
			succeeds()
		})
	}
}

func TestWhoCanDialOutThroughAGateway(t *testing.T) {
	tc := startWithGateway(t, "udp", fullPort)
	n := tc.Nodes[1]
	_, err := tc.register(bob, n, pcmu).CallUser(tc.ctx, telephone)
	tc.refusal(err, 403)
	phone := tc.register(ann, n, pcmu, plainPhone)
	_, err = phone.CallUser(tc.ctx, "sip:+442079460000@"+testbed.Domain)
	tc.refusal(err, 404)
	_, err = phone.CallUser(tc.ctx, "sip:+15550199@"+testbed.Domain+";user=phone")
	tc.refusal(err, 502)
	tc.awaitNoSessions(n)
}

func TestATelephoneCallsAUserAndOutlivesItsNode(t *testing.T) {
	for _, transport := range []string{"udp", "tcp"} {
		t.Run(transport, func(t *testing.T) {
			tc := startWithGateway(t, transport, workingPort)
			victim := tc.leaderOfCallsBy(ann)
			callee := tc.register(ann, tc.Others(victim)[0], pcmu)
			succeeds := tc.dialIn(annsNumber, victim, transport)
			in := callee.awaitInvite()
			require.Equal(t, []string{model.Private, telephone}, []string{in.Invitation().Info().SessionType, in.Invitation().Info().CallingUser})
			tc.must(in.Answer())
			speech := in.speak()
			speech.reaches(in)
			tc.awaitCount(victim, 1, "holdfast_sip_requests_received_total", "INFO")

			victim.Kill()
			in.awaitLeaving(victim)
			speech.reaches(in)
			in.hangUp()
			succeeds()
		})
	}
}

func TestATelephoneJoinsAGroupAndTakesTheFloor(t *testing.T) {
	tc := startWithGateway(t, "udp", workingPort)
	n := tc.Nodes[0]
	member := tc.register(bob, n, pcmu).join(harbour)
	succeeds := tc.dialIn(harbourNumber, tc.Nodes[1], "udp")
	member.awaitTalker(telephone)
	assert.True(t, sameSet(tc.session(n).Participants, bob, telephone))
	assert.Contains(t, tc.answer(n, 200, "GET /v1/audit?user="+url.QueryEscape(telephone), ""), harbour)

	tc.answer(n, 200, "PATCH /v1/groups/harbour", `{"phone_callers": null}`)
	succeeds()
	member.awaitTalker("")
}
