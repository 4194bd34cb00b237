package sip

import (
	"crypto/tls"
	"io"
	"net"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/require"

	"holdfast/internal/model"
	"holdfast/internal/testbed"
	"holdfast/sip/internal/wire"
)

// The edge under test is of the system x, and its partner is y.
var (
	ourAuthority, theirAuthority = testbed.NewAuthority(), testbed.NewAuthority()
	ours, theirs                 = ourAuthority.Issue("x"), theirAuthority.Issue("y")
)

func withPartner(t *testing.T, addresses ...string) *wired {
	t.Parallel()
	return plugIn(t, &ours, func(s *model.System, _ *EdgeConfig) {
		s.Partners = []*model.Partner{{Domain: "y", Addresses: addresses, Ca: theirAuthority.PEM()}}
	})
}

// listenAs serves connections until the test ends: over TLS, given a certificate.
func listenAs(t *testing.T, certificate *tls.Certificate, serve func(*peer)) string {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	require.NoError(t, err)
	t.Cleanup(func() { l.Close() })
	if certificate != nil {
		l = tls.NewListener(l, &tls.Config{
			Certificates: []tls.Certificate{*certificate}, ClientAuth: tls.RequireAndVerifyClientCert, ClientCAs: ourAuthority.Client("x").RootCAs,
		})
	}
	go func() {
		for conn, err := l.Accept(); err == nil; conn, err = l.Accept() {
			go func() {
				defer conn.Close()
				serve(&peer{Conn: conn})
			}()
		}
	}()
	return l.Addr().String()
}

// answering answers probes with one status, and hands the other requests on.
func answering(probes uint32, other func(*peer, *wire.Parsed)) func(*peer) {
	return func(p *peer) {
		for r := p.hear(); r != nil; r = p.hear() {
			if r.Method == wire.OPTIONS {
				p.say(string(wire.StatelessResponse(r.Message, probes, nil)))
			} else if other != nil {
				other(p, r)
			}
		}
	}
}

func swallow(p *peer) { _, _ = io.Copy(io.Discard, p) }

func (w *wired) invitePartner() {
	d := &model.Dialog{Id: 9, CallId: "c", Target: "sip:mcptt@y", Local: "<sip:ann@x>;tag=" + model.FormatID(9), Remote: "<sip:zed@y>", Flow: &model.Flow{Edge: "n1", Partner: "y"}}
	w.Deliver(&model.Delivery{Messages: []*model.Outbound{{Flow: d.Flow, Data: wire.StartRequest(d, wire.INVITE, 1, wire.ViaOf(d, "h", wire.INVITE, 1)).End()}}})
}

func TestAPartnerThatFailsGetsAnAnswerAndAMetric(t *testing.T) {
	for _, c := range []struct {
		name        string
		certificate *tls.Certificate
		serve       func(*peer)
		status      uint32
		cause       string
	}{
		{"it hangs up", nil, func(*peer) {}, 503, down},
		{"it says that it is unavailable", &theirs, answering(503, nil), 503, down},
		{"it never shakes hands", nil, swallow, 504, slow},
		{"it answers nothing", &theirs, swallow, 504, slow},
		{"it answers only probes", &theirs, answering(200, nil), 504, slow},
		{"another authority", new(ourAuthority.Issue("y")), answering(200, nil), 503, untrusted},
		{"another domain", new(theirAuthority.Issue("z")), answering(200, nil), 503, untrusted},
		{"it does not trust us", &theirs, answering(403, nil), 503, untrusted},
		{"it speaks no TLS", nil, func(p *peer) { p.say("HTTP/1.1 400 Bad Request\r\n\r\n"); swallow(p) }, 503, garbled},
		{"it speaks no SIP", &theirs, func(p *peer) { p.say("HTTP/1.1 400 Bad Request\r\n\r\n"); swallow(p) }, 503, garbled},
	} {
		t.Run(c.name, func(t *testing.T) {
			w := withPartner(t, listenAs(t, c.certificate, c.serve))
			w.invitePartner()
			res := w.next()
			require.Equal(t, []any{c.status, uint64(9), "y"}, []any{res.Status, res.Leg, res.Flow.Partner})
			require.Equal(t, w.trunks.of("y").refusal(c.cause).Cause, res.Warnings[0].Text)
			w.await(w.metrics.partnerFailures.WithLabelValues("y", c.cause), 1)
		})
	}
}

func TestARequestMovesToThePartnersNextAddress(t *testing.T) {
	for name, fail := range map[string]func(*peer){"dies": func(p *peer) { p.Close() }, "goes silent": swallow} {
		t.Run(name, func(t *testing.T) {
			var tries atomic.Int32
			serve := answering(200, func(p *peer, r *wire.Parsed) {
				if tries.Add(1) == 1 {
					fail(p)
				} else {
					p.say(string(wire.StatelessResponse(r.Message, 180, nil)))
				}
			})
			w := withPartner(t, listenAs(t, nil, func(*peer) {}), listenAs(t, &theirs, serve), listenAs(t, &theirs, serve))
			w.await(w.metrics.partnersUp.WithLabelValues("y"), 2)
			w.invitePartner()
			require.EqualValues(t, 180, w.next().Status)
			require.EqualValues(t, 2, tries.Load())
		})
	}
}

func (w *wired) dialTLS(certificate *tls.Certificate) *peer {
	config := ourAuthority.Client("x")
	if certificate != nil {
		config.Certificates = []tls.Certificate{*certificate}
	}
	conn, err := tls.Dial("tcp", w.cfg.TLS.String(), config)
	require.NoError(w.t, err)
	w.t.Cleanup(func() { conn.Close() })
	return &peer{Conn: conn}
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
		{"Info first", &theirs, calling("SIP:zed@Y"), []string{from, infoType, "P-Asserted-Identity: <sip:other@y>"}, "sip:zed@y"},
		{"then the asserted identity", &theirs, "", []string{from, "P-Asserted-Identity: <sip:other@y>"}, "sip:other@y"},
		{"then From", &theirs, "", []string{from}, "sip:mcptt@y"},
		{"one of our users", &theirs, calling("sip:ann@x"), []string{from, infoType}, ""},
		{"one of our users, asserted beside its own", &theirs, calling("sip:zed@y"), []string{from, infoType, "P-Asserted-Identity: <sip:ann@x>"}, ""},
		{"a private call is its caller's, whatever group it names", &theirs, besideItsGroup(model.Private, "sip:zed@y"), []string{from, infoType}, "sip:zed@y"},
		{"one of our users, in such a call", &theirs, besideItsGroup(model.Private, "sip:ann@x"), []string{from, infoType}, ""},
		{"or in a first-to-answer call", &theirs, besideItsGroup(model.FirstToAnswer, "sip:ann@x"), []string{from, infoType}, ""},
		{"or in a call of an unknown kind", &theirs, besideItsGroup("ambient-listening", "sip:ann@x"), []string{from, infoType}, ""},
		{"a third domain", &theirs, calling("sip:zed@z"), []string{from, infoType}, ""},
		{"no certificate", nil, "", []string{from}, ""},
		{"another authority", new(ourAuthority.Issue("y")), "", []string{from}, ""},
		{"another name", new(theirAuthority.Issue("z")), "", []string{from}, ""},
	} {
		p := w.dialTLS(c.certificate)
		p.say(w.Framed("INVITE sip:mcptt@x", c.content, c.headers...))
		if c.user == "" {
			require.EqualValues(t, 403, p.hear().Status, c.name)
			continue
		}
		msg := w.next()
		require.Equal(t, []any{c.user, "y"}, []any{msg.User, msg.Flow.Partner}, c.name)
		w.Deliver(&model.Delivery{Messages: []*model.Outbound{{Flow: msg.Flow, Data: wire.StatelessResponse(msg, 486, nil)}}})
		require.EqualValues(t, 486, p.hear().Status, "the answer takes the same connection")
	}
	require.Empty(t, w.offered)
}
