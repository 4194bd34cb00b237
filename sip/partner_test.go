package sip

import (
	"crypto/tls"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"holdfast/internal/model"
	"holdfast/sip/internal/siptest"
	"holdfast/sip/internal/wire"
)

func withPartner(t *testing.T, addresses ...string) *liveEdge {
	t.Parallel()
	return startEdge(t, &siptest.OurCertificate, func(s *model.System, _ *EdgeConfig) {
		s.Partners = []*model.Partner{{Domain: "y", Addresses: addresses, Ca: siptest.TheirAuthority.PEM()}}
	})
}

func (w *liveEdge) invitePartner() {
	w.Deliver(&model.Delivery{Messages: []*model.Outbound{siptest.Request(wire.INVITE, 1, &model.Flow{Edge: "n1", Partner: "y"})}})
}

func TestAShardLearnsWhyItsRequestToAPartnerFailed(t *testing.T) {
	w := withPartner(t, siptest.Listen(t, nil, func(*siptest.Peer) {}))
	w.invitePartner()
	res := w.next()
	require.Equal(t, []any{uint32(503), siptest.Leg, "y"}, []any{res.Status, res.Leg, res.Flow.Partner})
	require.Equal(t, "the partner system y is down", res.Warnings[0].Text)
}

func TestAPartnerSpeaksOnlyForItsOwnUsers(t *testing.T) {
	w := withPartner(t)
	calling := func(id string) string {
		return "<mcpttinfo><mcptt-Params><mcptt-calling-user-id>" + id + "</mcptt-calling-user-id></mcptt-Params></mcpttinfo>"
	}
	besideItsGroup := func(kind, id string) string {
		return strings.Replace(calling(id), "<mcptt-Params>", "<mcptt-Params><session-type>"+kind+"</session-type>"+
			"<mcptt-request-uri>sip:bob@x</mcptt-request-uri><mcptt-calling-group-id>sip:fire@y</mcptt-calling-group-id>", 1)
	}
	const from = "From: <sip:mcptt@y>;tag=a"
	for _, c := range []struct {
		name        string
		certificate *tls.Certificate
		content     string
		headers     []string
		user        string // Empty for a 403.
	}{
		{"Info first", &siptest.TheirCertificate, calling("SIP:zed@Y"), []string{from, infoType, "P-Asserted-Identity: <sip:other@y>"},
			"sip:zed@y"},
		{"then the asserted identity", &siptest.TheirCertificate, "", []string{from, "P-Asserted-Identity: <sip:other@y>"}, "sip:other@y"},
		{"then From", &siptest.TheirCertificate, "", []string{from}, "sip:mcptt@y"},
		{"one of our users", &siptest.TheirCertificate, calling("sip:ann@x"), []string{from, infoType}, ""},
		{"one of our users, asserted beside its own", &siptest.TheirCertificate, calling("sip:zed@y"),
			[]string{from, infoType, "P-Asserted-Identity: <sip:ann@x>"}, ""},
		{"a private call is its caller's, whatever group it names", &siptest.TheirCertificate, besideItsGroup(model.Private, "sip:zed@y"),
			[]string{from, infoType}, "sip:zed@y"},
		{"one of our users, in such a call", &siptest.TheirCertificate, besideItsGroup(model.Private, "sip:ann@x"), []string{from, infoType}, ""},
		{"or in a first-to-answer call", &siptest.TheirCertificate, besideItsGroup(model.FirstToAnswer, "sip:ann@x"),
			[]string{from, infoType}, ""},
		{"or in a call of an unknown kind", &siptest.TheirCertificate, besideItsGroup("ambient-listening", "sip:ann@x"),
			[]string{from, infoType}, ""},
		{"a third domain", &siptest.TheirCertificate, calling("sip:zed@z"), []string{from, infoType}, ""},
		{"no certificate", nil, "", []string{from}, ""},
		{"another authority", new(siptest.OurAuthority.Issue("y")), "", []string{from}, ""},
		{"another name", new(siptest.TheirAuthority.Issue("z")), "", []string{from}, ""},
	} {
		p := w.dialTLS(c.certificate)
		p.Send(w.Framed("INVITE sip:mcptt@x", c.content, c.headers...))
		if c.user == "" {
			require.EqualValues(t, 403, p.Receive().Status, c.name)
			continue
		}
		msg := w.next()
		require.Equal(t, []any{c.user, "y"}, []any{msg.User, msg.Flow.Partner}, c.name)
		w.Deliver(&model.Delivery{Messages: []*model.Outbound{{Flow: msg.Flow, Data: wire.StatelessResponse(msg, 486, nil)}}})
		require.EqualValues(t, 486, p.Receive().Status, "the answer takes the same connection")
	}
	require.Empty(t, w.reached)
}
