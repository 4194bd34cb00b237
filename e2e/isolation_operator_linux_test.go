package e2e

import (
	"encoding/json"
	"fmt"
	"net/http"
	"testing"

	"github.com/stretchr/testify/assert"

	"holdfast/internal/operator/api"
	"holdfast/internal/testbed"
)

func TestANodeThatHasSteppedBackAndMayNotServeSaysSo(t *testing.T) {
	if !isolated(t) {
		return
	}
	nc := startOnNetwork(t, withIsolation("off"))
	alone := nc.Nodes[0]
	nc.awaitReplicated()

	nc.cut(nc.Links(alone, true, true)...)

	nc.eventually(func() error { return mentions(fmt.Sprint(alone.Ready(nc.ctx)), "has stepped back", "serves nothing") })
	nc.eventually(func() error {
		return mentions(nc.complaint(alone, "cancel", fire), "has stepped back, so ask another node")
	})
}

func TestANodeThatStartsAloneShowsTheOthersSIPAddresses(t *testing.T) {
	if !isolated(t) {
		return
	}
	nc := startOnNetwork(t)
	alone := nc.Nodes[0]
	before := nc.nodeAddresses(alone)
	nc.loseQuorum(alone)
	alone.Kill()

	nc.must(alone.Restart())

	nc.awaitIsolated(alone)
	assert.Equal(t, before, nc.nodeAddresses(alone))
}

func (tc *testCluster) nodeAddresses(via *testbed.Node) (addresses []string) {
	tc.t.Helper()
	var c api.Cluster
	tc.must(json.Unmarshal([]byte(tc.answer(via, http.StatusOK, "GET /v1/cluster", "")), &c))
	for _, n := range c.Nodes {
		addresses = append(addresses, n.Address)
	}
	return addresses
}
