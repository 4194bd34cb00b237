package main

import (
	"encoding/json"
	"io"
	"net/http"
	"net/http/httptest"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"holdfast/internal/operator/api"
)

func TestRemoveKeepsTheOnlyWholeAuditTrail(t *testing.T) {
	old, copying, gone := api.Node{Name: "n1", Alive: true}, api.Node{Name: "n2", Alive: true, CopiesAudit: true}, api.Node{Name: "n3"}
	for name, c := range map[string]struct {
		nodes     []api.Node
		removed   string
		isRefused bool
	}{
		"its only holder stays":     {[]api.Node{old, copying, gone}, "n1", true},
		"one that copies it may go": {[]api.Node{old, copying, gone}, "n2", false},
		"so may one that is down":   {[]api.Node{old, copying, gone}, "n3", false},
		"and one of two holders":    {[]api.Node{old, copying, {Name: "n4", Alive: true}}, "n1", false},
	} {
		t.Run(name, func(t *testing.T) {
			var isRemoved atomic.Bool
			server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
				answer := api.Cluster{Nodes: c.nodes}
				if r.Method == http.MethodDelete {
					answer.Nodes = nil
					isRemoved.Store(true)
				}
				assert.NoError(t, json.NewEncoder(w).Encode(answer))
			}))
			defer server.Close()
			_, err := run(t, io.Discard, "remove", c.removed, "--wait", "1ns", "--server", server.URL, "--token", "any")
			require.Equal(t, !c.isRefused, isRemoved.Load())
			if c.isRefused {
				require.ErrorContains(t, err, "still copying its audit trail")
			} else {
				require.NoError(t, err)
			}
		})
	}
}
