package fsm

import (
	"strconv"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"holdfast/internal/call"
	"holdfast/internal/codec/payload"
	"holdfast/internal/model"
)

const telephone = "tel:+15550199"

// gatewayStage has a gateway with two addresses. Dee and Bob may dial out, and a telephone may call the groups.
func gatewayStage(t *testing.T) *stage {
	s := newStage(t)
	s.System().Gateways = []*model.Gateway{{
		Name: "pstn", Prefixes: []string{"+1"}, CallerId: "+15550100",
		Addresses: []*model.GatewayAddress{{HostPort: "first"}, {HostPort: "second"}},
	}}
	s.Role(id("dee")).NamedRights = uint64(model.PhoneCall)
	s.User(id("bob")).Role = "dispatcher"
	for _, g := range s.Groups {
		g.DialIn = &model.DialIn{Callers: []string{"+1555*"}}
	}
	return s
}

// after runs one step on a new leader, and returns all that it caused.
func (s *stage) after(step func()) string {
	s.said, s.effects = nil, nil
	s.takeOver()
	step()
	for effects, ok := s.calls.Tick(s.now); ok; effects, ok = s.calls.Tick(s.now) {
		s.carryOut(effects)
	}
	return strings.Join(s.said, ", ")
}

func (s *stage) calledBy(user string, req *model.Message) string {
	return s.after(func() {
		leg := s.NewID(0)
		s.users[leg], s.legs[user], req.Method, req.User = user, leg, "INVITE", user
		s.step(call.Requested{Leg: leg, Request: req})
	})
}

func (s *stage) dialOut(user, callee string, words ...string) string {
	req := request(words, "")
	req.Body.Recipients = &model.ResourceList{Uris: []string{callee}}
	return s.calledBy(id(user), req)
}

func (s *stage) dialIn(callee string) string {
	req := request([]string{"floor=none"}, "")
	req.Plain, req.Flow, req.Body.Info = true, &model.Flow{Gateway: "pstn"}, nil
	if s.Group(callee) != nil {
		req.Group = callee
	} else {
		req.Body.Recipients = &model.ResourceList{Uris: []string{callee}}
	}
	return s.calledBy(telephone, req)
}

func (s *stage) gatewaySays(status uint32) string {
	leg, res := s.legs[telephone], request([]string{"floor=none"}, "")
	res.Status, res.Flow, res.Body.Info = status, &model.Flow{Gateway: "pstn"}, nil
	return s.after(func() {
		switch {
		case status < 200:
			s.step(call.Progressed{Leg: leg, Response: res})
		case status == 200:
			s.step(call.Answered{Leg: leg, Response: res})
		default:
			s.step(call.Failed{Leg: leg, Response: res})
		}
	})
}

func (s *stage) passes(milliseconds int64) string { return s.after(func() { s.now += milliseconds }) }

func TestWhoMayDialOut(t *testing.T) {
	for _, c := range []struct{ user, callee, words, want string }{
		{"dee", telephone, "", "dee 100, tel:+15550199 INVITE"},
		{"ann", telephone, "", "ann 403/100"},
		{"bob", telephone, "", "bob 403/144"},
		{"pat@y", telephone, "", "pat@y 403"},
		{"dee", "tel:+44207946", "", "dee 404"},
		{"dee", "tel:+1 555\r\nX: y", "", "dee 404"},
		{"dee", telephone, "type=first-to-answer", "dee 403/153"},
	} {
		require.Equal(t, c.want, gatewayStage(t).dialOut(c.user, c.callee, c.words), c)
	}
	require.Equal(t, "dee 404", newStage(t).dialOut("dee", telephone), "with no gateway")
	require.Equal(t, "tel:+15550199 403", gatewayStage(t).dialIn("tel:+15550198"), "from one telephone to another")
}

func TestACallToATelephone(t *testing.T) {
	s := gatewayStage(t)
	s.dialOut("dee", telephone)
	invitation := last[call.Invite](s)
	require.Nil(t, invitation.Content.Body.Media.Floor)
	require.Equal(t, []string{"first", "+15550100", "+15550199"},
		[]string{invitation.Gateway.Address.HostPort, invitation.Gateway.Caller, invitation.Gateway.Callee})
	require.Equal(t, "dee 180", s.gatewaySays(183))
	require.Empty(t, s.gatewaySays(100))
	require.Empty(t, s.passes(5*progressWait), "once it rings, the address is kept")
	require.Equal(t, "dee 200", s.gatewaySays(200))
	require.Empty(t, s.after(func() { s.carryOut(s.calls.Enforce(s.now)) }))
	require.Equal(t, "tel:+15550199 released why=administrator-action, dee released why=administrator-action", s.play("dee becomes driver"))
}

func TestWhichNumberACallShows(t *testing.T) {
	gateway := &model.Gateway{CallerId: "+1"}
	require.Equal(t, "+1", callerID(&model.User{PublicIdentity: "sip:+2@x"}, gateway))
	require.Equal(t, "+2", callerID(&model.User{PublicIdentity: "tel:+2"}, gateway))
	require.Equal(t, "+3", callerID(&model.User{PublicIdentity: "tel:+2", DialIn: &model.DialIn{Number: "+3"}}, gateway))
}

func TestACallMovesToTheGatewaysNextAddress(t *testing.T) {
	const again = "tel:+15550199 INVITE"
	s := gatewayStage(t)
	s.dialOut("dee", telephone)
	require.Equal(t, again, s.gatewaySays(503))
	require.Equal(t, "second", last[call.Invite](s).Gateway.Address.HostPort)
	require.Equal(t, "dee 502", s.gatewaySays(503))
	require.Empty(t, s.state())

	s.dialOut("dee", telephone)
	require.Equal(t, "dee 486", s.gatewaySays(486), "a busy line is busy at every address")

	s.dialOut("dee", telephone) // The stage answers each INVITE with 100.
	require.Empty(t, s.passes(progressWait-1))
	require.Equal(t, "tel:+15550199 released, "+again, s.passes(1))
	require.Empty(t, s.passes(4*progressWait), "the last address may take its time")
	require.Equal(t, "dee 200", s.gatewaySays(200))
}

func (s *stage) PerLegMedia() bool                     { return s.perLegMedia }
func (s *stage) WhyNotTranscoded(payload.Codec) string { return "" }
func (s *stage) SecretBytes(count int) []byte          { return make([]byte, count) }

func TestACallThatMustBeEncryptedTriesOnlyTLSAddresses(t *testing.T) {
	dial := func(transports ...string) *stage {
		s := gatewayStage(t)
		s.perLegMedia, s.System().MediaEncryption = true, model.MediaEncryption_ENCRYPTION_REQUIRED
		gateway := s.System().Gateways[0]
		gateway.Addresses = nil
		for i, transport := range transports {
			gateway.Addresses = append(gateway.Addresses, &model.GatewayAddress{Transport: transport, HostPort: strconv.Itoa(i)})
		}
		req := request(nil, "")
		req.Flow, req.Body.Recipients = &model.Flow{Tls: true}, &model.ResourceList{Uris: []string{telephone}}
		audio := req.Body.Media.Audio
		audio.Profile, audio.Keying = "RTP/SAVP", []string{"crypto:1 AES_CM_128_HMAC_SHA1_80 inline:" + strings.Repeat("A", 40)}
		require.Equal(t, "dee 100, tel:+15550199 INVITE", s.calledBy(id("dee"), req))
		return s
	}
	s := dial("UDP", "TLS", "TCP", "TLS", "UDP")
	require.Equal(t, "1", last[call.Invite](s).Gateway.Address.HostPort)
	s.gatewaySays(503)
	require.Equal(t, "3", last[call.Invite](s).Gateway.Address.HostPort)
	require.Empty(t, s.passes(4*progressWait), "the last TLS address may take its time")
	require.Equal(t, "dee 502", s.gatewaySays(503))

	require.True(t, last[call.Invite](dial("UDP", "TCP")).NeedsTLS, "with no TLS address, the dialogs must refuse to send the keys")
}

func TestAGatewayThatNeverResponds(t *testing.T) {
	s := gatewayStage(t)
	s.unresponsive = true
	s.dialOut("dee", telephone)
	require.Empty(t, s.passes(responseWait-1))
	require.Equal(t, "tel:+15550199 released, tel:+15550199 INVITE", s.passes(1))
	require.Empty(t, s.passes(lastResponseWait-1))
	require.Equal(t, "tel:+15550199 released, dee 502", s.passes(1))
	require.Empty(t, s.state())
}

func TestATelephoneCallsAUser(t *testing.T) {
	s := gatewayStage(t)
	require.Equal(t, "tel:+15550199 100, ann INVITE by=tel:+15550199", s.dialIn(id("ann")))
	require.Equal(t, "tel:+15550199 200", s.play("ann answers"))
	require.Equal(t, "tel:+15550199 403/127", s.dialIn(id("tim")))
	require.Equal(t, "tel:+15550199 480", s.dialIn(id("zed")))
}

func TestATelephoneInAGroup(t *testing.T) {
	s := gatewayStage(t)
	require.Equal(t, "tel:+15550199 403/115", s.dialIn(id("shut")))
	s.play("ann affiliate crew")
	require.Equal(t, "tel:+15550199 100, ann INVITE by=tel:+15550199", s.dialIn(id("crew")))
	require.Equal(t, "tel:+15550199 200", s.play("ann answers"))
	require.NotContains(t, s.play("ann reinvite emergency=true"), telephone)
	require.Equal(t, "emergency ann, call ann tel:+15550199", s.state())

	s.after(func() { s.step(call.Ended{Leg: s.legs[telephone]}) })
	s.takeOver()
	require.Nil(t, s.affiliations[telephone])
	for key := range s.records {
		require.NotContains(t, key, telephone, "nothing is kept of it")
	}
}

func TestATelephoneLeavesAGroupThatNoLongerAdmitsIt(t *testing.T) {
	for name, change := range map[string]func(*stage){
		"its gateway is deleted": func(s *stage) { s.System().Gateways = nil },
		"other callers":          func(s *stage) { s.Group(id("chat")).DialIn.Callers = []string{"+44*"} },
		"no number":              func(s *stage) { s.Group(id("chat")).DialIn = nil },
		"the group is disabled":  func(s *stage) { s.Group(id("chat")).Disabled = true },
		"the group is deleted":   func(s *stage) { s.Groups = nil },
	} {
		s := gatewayStage(t)
		enforce := func() { s.carryOut(s.calls.Enforce(s.now)) }
		require.Equal(t, "tel:+15550199 200", s.dialIn(id("chat")))
		require.Empty(t, s.after(enforce))
		change(s)
		require.Equal(t, "tel:+15550199 released why=administrator-action", s.after(enforce), name)
	}
}
