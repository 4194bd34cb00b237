package e2e

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"holdfast/internal/client/radio"
	"holdfast/internal/testbed"
)

// networkCluster is a cluster of three nodes on a test network, with TLS.
type networkCluster struct {
	*testCluster
	network *testbed.Network
}

func floatingSIP(c *testbed.Config)   { c.FloatingSIP = true }
func floatingMedia(c *testbed.Config) { c.FloatingMedia = true }

// startOnNetwork is start for a test that is isolated.
func startOnNetwork(t *testing.T, options ...clusterOption) networkCluster {
	t.Helper()
	network, err := testbed.NewNetwork(3)
	require.NoError(t, err)
	t.Cleanup(network.Close)
	options = append(options, func(c *testbed.Config) { c.Network, c.Authority = network, testbed.NewAuthority() })
	return networkCluster{start(t, 3, options...), network}
}

// behindNAT is a radio option.
func (nc networkCluster) behindNAT(c *radio.Config) {
	c.Address, c.PrivateAddress = nc.network.Hidden(), nc.network.Hidden()
}

// overTLS returns a radio option.
func (nc networkCluster) overTLS(edge *testbed.Node) radioOption {
	return func(c *radio.Config) {
		secure := nc.SecureRadio(c.User, edge)
		c.Nodes, c.TLS = secure.Nodes, secure.TLS
	}
}

func TestCallsOnADistantNetworkWithNAT(t *testing.T) {
	if !isolated(t) {
		return
	}
	nc := startOnNetwork(t)
	const delay = 20 * time.Millisecond
	nc.network.Shape(testbed.Quality{Delay: delay, Loss: 0.01, Rate: 10_000_000})
	hidden := nc.register(ann, nc.Nodes[0], nc.behindNAT)
	secure := nc.register(bob, nc.Nodes[1], nc.behindNAT, nc.overTLS(nc.Nodes[1]))
	public := nc.register(cat, nc.Nodes[2])

	began := time.Now()
	legs := []leg{hidden.join(fire), secure.join(fire), public.join(fire)}
	assert.Greater(t, time.Since(began), 3*2*delay, "each join needs a round trip between nodes, so the links cannot have been delayed")
	talkInTurn(legs...)

	victim := nc.leader()
	nc.must(victim.PowerOff())
	nc.awaitSession(nc.Others(victim)[0], func(s testbed.Session) bool { return s.Node != victim.Name })
	nc.must(victim.PowerOn())
	nc.must(nc.AwaitReady(nc.ctx))
}
