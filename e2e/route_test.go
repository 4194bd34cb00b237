package e2e

import (
	"encoding/json"
	"fmt"
	"testing"

	"github.com/stretchr/testify/assert"

	"holdfast/internal/client/radio"
	"holdfast/internal/operator/api"
	"holdfast/internal/testbed"
)

func (tc *testCluster) route(via *testbed.Node, token string, args ...string) command {
	tc.t.Helper()
	return tc.launch(tc.t.TempDir(), append([]string{"route", "--server", via.HTTP.String(), "--token", token}, args...)...)
}

func TestRouteCommandTellsWhomACallReaches(t *testing.T) {
	east, west := yard(northEast, bob), yard(northWest, cat)
	tc := start(t, 3, withAliases(testbed.Alias{ID: signaller, Users: []string{bob, cat}, Areas: []testbed.Area{east, west}}))
	caller := tc.register(ann, tc.Nodes[0])
	tc.activate(bob, signaller, tc.Nodes[1])
	caller.resolves(signaller, bob, radio.At(northEast))

	for _, n := range tc.Nodes {
		var route api.Route
		tc.eventually(func() error { // A node's copy of the directory may be a moment behind.
			said := tc.succeeds(tc.route(n, tc.Token, signaller, "--at", "34.6,58.4", "--caller", "ann", "--json"))
			tc.must(json.Unmarshal([]byte(said), &route))
			if route.PrivateCall != bob {
				return fmt.Errorf("%s says %s", n.Name, said)
			}
			return nil
		})
		assert.Equal(t, ann, route.Caller)
		assert.Equal(t, east.Name, route.Area)
		assert.Equal(t, []string{bob}, route.FirstToAnswer)
	}

	via := tc.Nodes[2]
	caller.findsNobody(signaller, radio.At(northWest))
	said := tc.succeeds(tc.route(via, tc.Token, "signaller", "--at", "34.6,-58.4"))
	assert.Contains(t, said, fmt.Sprintf("in the area %q", west.Name))
	assert.Regexp(t, `Private call +nobody\n`, said)
	assert.Regexp(t, cat+` +is not registered`, said)

	assert.Contains(t, tc.refuses(tc.route(via, tc.Token, "driver")), "there is no alias "+driver)
	assert.Contains(t, tc.refuses(tc.route(via, tc.Token, "signaller", "--at", "134.6,58.4")), "past 90")
	assert.Contains(t, tc.refuses(tc.route(via, tc.Token+"x", "signaller")), "token")
}
