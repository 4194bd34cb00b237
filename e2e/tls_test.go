package e2e

import (
	"crypto/tls"
	"testing"

	"github.com/stretchr/testify/require"

	"holdfast/internal/testbed"
)

func withTLS(c *testbed.Config) { c.Authority = testbed.NewAuthority() }

func (w *world) registerSecurely(user string, edge *testbed.Node, traits ...trait) *device {
	w.t.Helper()
	d := w.switchOn(w.SecureRadio(user, edge), traits...)
	w.must(d.Register(w.ctx))
	return d
}

func TestACallOverTLSOutlivesItsCertificate(t *testing.T) {
	w := start(t, 1, withTLS)
	n := w.Nodes[0]
	caller, callee := w.registerSecurely(ann, n), w.registerSecurely(bob, n, autoAnswer)
	call, err := caller.CallUser(w.ctx, callee.User())
	w.must(err)

	renewed := w.Authority().Issue(testbed.Domain)
	w.must(w.SetCertificate(renewed))
	conn, err := tls.Dial("tcp", n.TLS.String(), w.Authority().Client(testbed.Domain))
	w.must(err)
	defer conn.Close()
	require.True(t, renewed.Leaf.Equal(conn.ConnectionState().PeerCertificates[0]))

	w.must(call.Hangup(w.ctx))
	w.awaitNoSessions(n)
}

func TestPartnersFindEachOthersNodes(t *testing.T) {
	w := newWorld(t)
	a, b, err := testbed.StartPartners(w.ctx, testbed.Config{Binary: program}, testbed.Config{Binary: program, Nodes: 2})
	w.must(err)
	defer a.Close()
	defer b.Close()
	b.Nodes[1].Kill()
	w.must(a.AwaitPartner(w.ctx, testbed.PartnerDomain, 1))
	w.must(b.Nodes[1].Restart())
	w.must(a.AwaitPartner(w.ctx, testbed.PartnerDomain, 2))
}
