package e2e

import (
	"encoding/json"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestWhatIsProvisionedCanBeLookedUp(t *testing.T) {
	tc := start(t, 1)
	n := tc.Nodes[0]
	tc.answer(n, 200, "PATCH /v1/users/bob", `{"name": "Robert Marsh", "disabled": true}`)
	tc.answer(n, 200, "PUT /v1/aliases/desk", `{"users": ["ann"]}`)
	tc.affiliate(ann, fire, n)

	found := tc.operate(n, "users", "marsh")
	assert.NoError(t, mentions(found, bob, "DISABLED"))
	assert.NotContains(t, found, ann)
	assert.Contains(t, tc.operate(n, "users", "--limit", "2"), "the first 2 of 6")
	var listed struct{ Groups []struct{ ID string } }
	tc.must(json.Unmarshal([]byte(tc.operate(n, "groups", "--json")), &listed))
	assert.Len(t, listed.Groups, 3)
	assert.Contains(t, tc.operate(n, "group", "fire"), ann+", affiliated")
	assert.NoError(t, mentions(tc.operate(n, "aliases"), desk, "nobody"))
	assert.NoError(t, mentions(tc.operate(n, "audit", "--from", "yesterday", "--user", "bob", "--format", "table"), "KIND", "provisioned"))
}

func TestAScriptIsWarnedOfARiskAndNotAsked(t *testing.T) {
	tc := start(t, 1)
	n := tc.Nodes[0]
	backup := filepath.Join(t.TempDir(), "backup")
	tc.operate(n, "backup", backup)
	tc.operate(n, "disable", "bob")
	require.NoError(t, mentions(tc.operate(n, "restore", backup), "lets disabled users back in: "+bob, "Done"))
	require.NoError(t, mentions(tc.operate(n, "apply", tc.file("g.yaml", "groups: [{id: "+fire+"}]")), "removes 6 members", "Done"))
}
