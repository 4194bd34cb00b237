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

func (w *world) route(via *testbed.Node, token string, args ...string) command {
	w.t.Helper()
	return w.launch(w.t.TempDir(), append([]string{"route", "--server", via.HTTP.String(), "--token", token}, args...)...)
}

func TestRouteCommandTellsWhomACallReaches(t *testing.T) {
	east, west := yard(northEast, bob), yard(northWest, cat)
	w := start(t, 3, withAliases(testbed.Alias{ID: signaller, Users: []string{bob, cat}, Areas: []testbed.Area{east, west}}))
	caller := w.register(ann, w.Nodes[0])
	w.activate(bob, signaller, w.Nodes[1])
	caller.resolves(signaller, bob, radio.At(northEast))

	for _, n := range w.Nodes {
		var route api.Route
		w.eventually(func() error { // A node's copy of the directory may be a moment behind.
			said := w.succeeds(w.route(n, w.Token, signaller, "--at", "34.6,58.4", "--caller", "ann", "--json"))
			w.must(json.Unmarshal([]byte(said), &route))
			if route.PrivateCall != bob {
				return fmt.Errorf("%s says %s", n.Name, said)
			}
			return nil
		})
		assert.Equal(t, ann, route.Caller)
		assert.Equal(t, east.Name, route.Area)
		assert.Equal(t, []string{bob}, route.FirstToAnswer)
	}

	via := w.Nodes[2]
	caller.findsNobody(signaller, radio.At(northWest))
	said := w.succeeds(w.route(via, w.Token, "signaller", "--at", "34.6,-58.4"))
	assert.Contains(t, said, fmt.Sprintf("in the area %q", west.Name))
	assert.Regexp(t, `Private call +nobody\n`, said)
	assert.Regexp(t, cat+` +is not registered`, said)

	assert.Contains(t, w.refuses(w.route(via, w.Token, "driver")), "there is no alias "+driver)
	assert.Contains(t, w.refuses(w.route(via, w.Token, "signaller", "--at", "134.6,58.4")), "past 90")
	assert.Contains(t, w.refuses(w.route(via, w.Token+"x", "signaller")), "token")
}
