package e2e

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestEachOperatorsRoleHasItsOwnPowersAndNoOthers(t *testing.T) {
	tc := start(t, 1)
	n := tc.Nodes[0]
	tc.awaitVersion2()
	create := func(args ...string) string {
		return strings.TrimSpace(tc.operate(n, append([]string{"token", "create"}, args...)...))
	}
	ask := func(token, route, body string) (int, string) {
		status, _, answer := tc.fetch(tc.request(n, token, route, body))
		return status, answer
	}
	tokens := map[string]string{"read-only": create("old")}
	for _, role := range []string{"viewer", "dispatcher", "auditor", "provisioner", "admin"} {
		tokens[role] = create(role, "--role", role)
	}
	for _, c := range []struct{ route, body, roles string }{
		{"GET /v1/sessions", "", "read-only viewer dispatcher auditor provisioner admin"},
		{"DELETE /v1/groups/fire/emergency", "", "dispatcher admin"},
		{"POST /v1/messages", `{"from": "ann", "to": "bob", "text": "Hello"}`, "dispatcher admin"},
		{"DELETE /v1/holds/none", "", "auditor admin"},
		{"PATCH /v1/users/ann", `{"name": "Ann"}`, "provisioner admin"},
		{"POST /v1/apply?dry_run=true", `trusted_cores: [192.0.2.1]`, "admin"},
		{"POST /v1/apply?dry_run=true", `gateways: [{name: pstn, addresses: [192.0.2.1], prefixes: ["+1"]}]`, "admin"},
		{"GET /v1/export", "", "admin"},
		{"GET /v1/tokens", "", "admin"},
		{"GET /v1/inquiry", "", ""},
	} {
		for role, token := range tokens {
			status, answer := ask(token, c.route, c.body)
			assert.Equal(t, !strings.Contains(c.roles, role), status == 403, "%s as %s: %d %s", c.route, role, status, answer)
		}
	}

	assert.Contains(t, create("early", "--agency", "fire"), "Warning: the agency fire has no user")
	tc.answer(n, 200, "PATCH /v1/users/ann", `{"agency": "fire"}`)
	chief := create("chief", "--admin", "--agency", "Fire")
	_, me := ask(chief, "GET /v1/whoami", "")
	require.NoError(t, mentions(me, `"role":"admin"`, `"agency":"fire"`))
	_, made := ask(chief, "POST /v1/tokens", `{"name": "watch", "role": "dispatcher"}`)
	require.NoError(t, mentions(made, `"role":"dispatcher"`, `"agency":"fire"`))
	for _, agency := range []string{"rail", "none"} {
		status, _ := ask(chief, "POST /v1/tokens", `{"name": "wider", "agency": "`+agency+`"}`)
		assert.Equal(t, 403, status, agency)
	}
}
