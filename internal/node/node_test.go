package node

import (
	"errors"
	"net/netip"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"holdfast/internal/auth/keypair"
	"holdfast/internal/model"
	"holdfast/internal/operator/audit"
)

func TestANodeThatLeavesHandsItsCallOver(t *testing.T) {
	c := startCluster(t, 3)
	leaver := c.leader()
	stayer := c.other(leaver)
	call := c.startCall(stayer)
	call.raiseEmergency()

	require.NoError(t, leaver.Leave(c.ctx))
	require.ErrorContains(t, leaver.ready(), "leaving")
	require.False(t, leaver.Needed())
	leaver.stop()
	call.awaitVoiceThrough(c.leader(leaver))
	call.requireEmergency(stayer)
}

func TestANodeWithoutAQuorumIsUnreadyButKeepsItsVoice(t *testing.T) {
	c := startCluster(t, 3)
	survivor := c.leader()
	call := c.startCall(survivor)
	for _, n := range c.nodes {
		if n != survivor {
			n.stop()
		}
	}
	c.eventually("the node is unready", func() bool { return survivor.ready() != nil })
	_, err := apiSource{survivor.Node}.Sessions(c.ctx)
	require.ErrorContains(t, err, "has no quorum")
	call.awaitVoiceThrough(survivor)
}

func TestEveryNodeHasEachAuditEventOnce(t *testing.T) {
	c := startCluster(t, 3)
	c.startCall(c.nodes[0]).raiseEmergency()
	for _, n := range c.nodes {
		entries, err := apiSource{n.Node}.Audit(c.ctx, audit.Filter{}, false)
		require.NoError(t, err)
		raised := 0
		for entry, err := range entries {
			require.NoError(t, err)
			if entry.Kind == audit.KindName(model.AuditEvent_EMERGENCY_RAISED) {
				raised++
			}
		}
		require.Equal(t, 1, raised, n.cfg.Name)
	}
}

func TestAProvisionedClusterDoesNotLoadItsFileAgain(t *testing.T) {
	c := startCluster(t, 1)
	n := c.nodes[0]
	n.stop()
	n = c.start(n.cfg)
	filled, err := n.Provision(c.ctx, func() (*model.Provisioning, error) { return nil, errors.New("the file was read") })
	require.NoError(t, err)
	require.False(t, filled)
	require.NoError(t, n.AwaitReady(c.ctx))
}

func TestANodeThatCannotStartLetsGoOfAllThatItOpened(t *testing.T) {
	c := startCluster(t, 1)
	running := c.nodes[0]
	cfg := running.cfg
	cfg.Dir, cfg.Peers = t.TempDir(), nil
	cfg.SIP, cfg.Link, cfg.Media = c.address(2, 5060), c.address(2, 7400), c.address(2, 20000)
	_, err := Start(cfg) // The HTTP address is the last to be bound, and is still the running node's.
	require.ErrorContains(t, err, "address already in use")

	cfg.HTTP = c.address(2, 8080)
	c.start(cfg)
}

func TestAQueryForAShardThatDoesNotExistIsRefused(t *testing.T) {
	c := startCluster(t, 1)
	_, err := c.nodes[0].askNode(c.ctx, "n1", &model.Query{Shard: testShards})
	require.ErrorContains(t, err, "no such shard")
}

func TestTheURLThatBrowsersAreTold(t *testing.T) {
	sip := netip.MustParseAddrPort("192.0.2.1:5060")
	for want, cfg := range map[string]Config{
		"http://192.0.2.9:8080":  {SIP: sip, HTTP: netip.MustParseAddrPort("192.0.2.9:8080")},
		"https://192.0.2.1:8443": {SIP: sip, HTTP: netip.MustParseAddrPort("0.0.0.0:8443"), HTTPKeyPair: &keypair.Files{}},
		"https://ptt.example":    {SIP: sip, HTTP: netip.MustParseAddrPort("192.0.2.9:8080"), HTTPURL: "https://ptt.example"},
	} {
		assert.Equal(t, want, cfg.URL())
	}
}
