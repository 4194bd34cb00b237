package e2e

import (
	"crypto/tls"
	"testing"

	"github.com/stretchr/testify/require"

	"holdfast/internal/testbed"
)

func withTLS(c *testbed.Config) { c.Authority = testbed.NewAuthority() }

func (tc *testCluster) registerSecurely(user string, edge *testbed.Node, options ...radioOption) *device {
	tc.t.Helper()
	d := tc.newDevice(tc.SecureRadio(user, edge), options...)
	tc.must(d.Register(tc.ctx))
	return d
}

func TestACallOverTLSOutlivesItsCertificate(t *testing.T) {
	tc := start(t, 1, withTLS)
	n := tc.Nodes[0]
	caller, callee := tc.registerSecurely(ann, n), tc.registerSecurely(bob, n, autoAnswer)
	call, err := caller.CallUser(tc.ctx, callee.User())
	tc.must(err)

	renewed := tc.Authority().Issue(testbed.Domain)
	tc.must(tc.SetCertificate(renewed))
	conn, err := tls.Dial("tcp", n.TLS.String(), tc.Authority().Client(testbed.Domain))
	tc.must(err)
	defer conn.Close()
	require.True(t, renewed.Leaf.Equal(conn.ConnectionState().PeerCertificates[0]))

	tc.must(call.Hangup(tc.ctx))
	tc.awaitNoSessions(n)
}

func TestPartnersFindEachOthersNodes(t *testing.T) {
	tc := newTestCluster(t)
	a, b, err := testbed.StartPartners(tc.ctx, testbed.Config{Binary: program}, testbed.Config{Binary: program, Nodes: 2})
	tc.must(err)
	defer a.Close()
	defer b.Close()
	b.Nodes[1].Kill()
	tc.must(a.AwaitPartner(tc.ctx, testbed.PartnerDomain, 1))
	tc.must(b.Nodes[1].Restart())
	tc.must(a.AwaitPartner(tc.ctx, testbed.PartnerDomain, 2))
}
