package provision

import (
	"testing"

	"github.com/stretchr/testify/require"

	"holdfast/internal/model"
)

// usesOfLaterKeys has, for each of laterKeys, a part of a file that uses it.
var usesOfLaterKeys = map[string]string{
	"media_encryption in settings":  "settings: {media_encryption: off}",
	"digest_algorithms in settings": "settings: {digest_algorithms: [sha-256, MD5]}",
	"a group's media_encryption":    `groups: [{id: "sip:g@x.org", media_encryption: allowed}]`,
	"gateways": `gateways: [{name: PSTN, addresses: [192.0.2.1, "tcp://[2001:db8::1]:5070", "tls://192.0.2.2"], prefixes: [+, +44 20],
  caller_id: +15550100, domain: sbc.example, ca_file: testdata/ca.pem}]`,
	"the right phone-call":              "roles: {all: {allow: [all, phone-call]}, only: {allow: phone-call}}",
	"the right adhoc-call":              "roles: {all: {allow: [all, adhoc-call]}, only: {allow: adhoc-call}}",
	"the right adhoc-alert":             "roles: {all: {allow: [all, adhoc-alert]}, only: {allow: adhoc-alert}}",
	"the right regroup":                 "roles: {all: {allow: [all, regroup]}, only: {allow: regroup}}",
	"the right short-data":              "roles: {all: {allow: [all, short-data]}, only: {allow: short-data}}",
	"the right remote-affiliation":      "roles: {all: {allow: [all, remote-affiliation]}, only: {allow: remote-affiliation}}",
	"the right remote-call":             "roles: {all: {allow: [all, remote-call]}, only: {allow: remote-call}}",
	"the right remote-group-change":     "roles: {all: {allow: [all, remote-group-change]}, only: {allow: remote-group-change}}",
	"the right call-back":               "roles: {all: {allow: [all, call-back]}, only: {allow: call-back}}",
	"the right revoke-floor":            "roles: {all: {allow: [all, revoke-floor]}, only: {allow: revoke-floor}}",
	"a user's phone_number":             `users: [{id: "sip:a@x.org", phone_number: +15550100, phone_callers: [anyone, +*, +44*, +1555]}]`,
	"a group's phone_number":            `groups: [{id: "sip:g@x.org", phone_number: +1 (555) 0100}]`,
	"adhoc in settings":                 "settings: {adhoc: {enabled: false, max_participants: 50, hang_time: 1m, emergency_timeout: never}}",
	"a group's preconfigured_only":      `groups: [{id: "sip:g@x.org", preconfigured_only: true}]`,
	"private_max_call_time in settings": "settings: {private_max_call_time: 5m}",
	"max_affiliations in settings":      "settings: {max_affiliations: 3}",
	"max_group_calls in settings":       "settings: {max_group_calls: 3}",
	"isolated_operation in settings":    "settings: {isolated_operation: off}",
	"a group's max_call_time":           `groups: [{id: "sip:g@x.org", max_call_time: 1h}]`,
	"a user's organization":             `users: [{id: "sip:a@x.org", organization: Fire & Rescue}]`,
	"recorders": `recorders: [{name: Main, addresses: ["tls://192.0.2.1", "tls://[2001:db8::1]:5071"], srtp: true, reinvite: true,
  domain: srs.example, ca_file: testdata/ca.pem}]`,
	"message_lifetime in settings": "settings: {message_lifetime: 10m}",
	"a group's short_data":         `groups: [{id: "sip:g@x.org", short_data: false}]`,
	"a group's statuses":           `groups: [{id: "sip:g@x.org", statuses: {10: "On scene: #1", 2: "true"}}]`,
	"operators": `operators: {issuer: "https://id.example", client_id: console, client_secret: "a: #", scopes: openid, agency_claim: org,
  groups: [{name: /Fire control, role: Dispatcher}, {name: it, role: admin, agency: none, listen: true}], ca_file: testdata/ca.pem}`,
	"handsets in settings": `settings: {handsets: {url: "https://x.org", login_lifetime: 12h, plmn: "00102"}}`,
	"a user's emergency_group": `users: [{id: "sip:a@x.org", emergency_group: "sip:g@x.org"}]
groups: [{id: "sip:g@x.org"}]`,
	"mutual_aid": `mutual_aid: [{between: [Fire, rail, "112"]}, {from: fire, to: rail, allow: [see, patch]}]`,
	"a group, a role or an agency in may_call or callers": `roles: {a: {allow: all}}
users: [{id: "sip:a@x.org", may_call: ["role:a", "Agency: Rail", "sip:g@x.org"]}]
groups: [{id: "sip:g@x.org"}]`,
	"a user's agency":    `users: [{id: "sip:a@x.org", agency: Fire}]`,
	"a group's agency":   `groups: [{id: "sip:g@x.org", agency: "112"}]`,
	"an alias's agency":  `aliases: [{id: "sip:a@x.org", agency: rail_north-2}]`,
	"record in settings": "settings: {record: emergencies}",
	"a group's record":   `groups: [{id: "sip:g@x.org", record: false}]`,
	"webhooks": `webhooks: [{name: CAD, url: "https://cad.example/a?b", secret: "sixteen or more: #", kinds: [refused, alert-raised],
  ca_file: testdata/ca.pem}]`,
}

func parsed(t *testing.T, parts string) *model.Provisioning {
	t.Helper()
	p, _, err := Parse("", []byte("domain: x.org\n"+parts))
	require.NoError(t, err)
	return p
}

func TestEachLaterKeyIsRefusedByNameBelowItsVersion(t *testing.T) {
	for _, key := range laterKeys {
		p := parsed(t, usesOfLaterKeys[key.name])
		require.ErrorContains(t, CheckVersion(p, key.version-1), key.name+" needs cluster version 2, and the cluster is at version 1")
		require.NoError(t, CheckVersion(p, key.version))
		requireRoundTrip(t, p)
	}
}

func TestADefaultThatIsSpelledOutNeedsNoLaterVersion(t *testing.T) {
	spelledOut := parsed(t, "settings: {media_encryption: allowed, private_max_call_time: never, max_affiliations: 0, max_group_calls: 0,\n"+
		"  record: off}")
	require.True(t, parsed(t, "").EqualVT(spelledOut))
	require.True(t, parsed(t, "").EqualVT(parsed(t, "settings: {isolated_operation: all}")))
	require.NoError(t, CheckVersion(running(t), 1))
	require.NoError(t, CheckVersion(parsed(t, "roles: {chief: {allow: all}}"), 1))
}

func TestARecorderThatCouldNotWorkOrWouldLeakItsKeysIsRefused(t *testing.T) {
	for keys, cause := range map[string]string{
		`addresses: 192.0.2.1`:                              "after tcp:// or tls://",
		`addresses: "tls://192.0.2.1"`:                      "needs ca or ca_file",
		`addresses: "tcp://192.0.2.1", srtp: true`:          "the keys would be sent in the clear",
		`addresses: ["tcp://192.0.2.1", "tcp://192.0.2.1"]`: "is listed twice",
	} {
		_, _, err := Parse("", []byte("domain: x.org\nrecorders: [{name: main, "+keys+"}]"))
		require.ErrorContains(t, err, cause)
	}
}
