package provision

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
)

const withHandsets = `domain: x.org
settings:
  handsets:
    url: https://mcptt.x.org:8443/
    clients: [{id: app, redirect_uris: ["app://x/cb"]}]
    token_lifetime: 10m
    plmn: "26201"
    access_points: {core: ims}
users:
  - {id: "sip:ann@x.org", password: secret, emergency_group: "sip:fire@x.org"}
groups:
  - {id: "sip:fire@x.org", members: ["sip:ann@x.org"]}
`

func TestTheKeysForHandsets(t *testing.T) {
	_, warnings, err := Parse("f", []byte(strings.Replace(withHandsets, `members: ["sip:ann@x.org"]`, "members: []", 1)))
	require.NoError(t, err)
	require.Contains(t, strings.Join(warnings, "\n"), "sip:ann@x.org is not a member of its emergency_group sip:fire@x.org")

	p, warnings, err := Parse("f", []byte(withHandsets))
	require.NoError(t, err)
	require.Empty(t, warnings)
	require.Equal(t, "https://mcptt.x.org:8443", p.System.Handsets.Url)
	require.Nil(t, p.System.Handsets.Client("mcptt_client"), "a list takes the place of the default")
	require.Equal(t, "sip:fire@x.org", p.Users[0].EmergencyGroup)
	require.ErrorContains(t, CheckVersion(p, 1), "handsets in settings needs cluster version 2")
	require.ErrorContains(t, CheckVersion(p, 1), "emergency_group needs cluster version 2")

	var exported strings.Builder
	require.NoError(t, Export(&exported, &Running{System: p.System, Groups: p.Groups, Users: userList(p.Users)}))
	again, _, err := Parse("f", []byte(exported.String()))
	require.NoError(t, err)
	require.True(t, p.EqualVT(again), exported.String())

	for _, c := range []struct{ old, now, fault string }{
		{"https://mcptt", "http://mcptt", "is not an https URL without a path"},
		{":8443/", ":8443/xcap", "is not an https URL without a path"},
		{"app://x/cb", "/cb", "is not an absolute URI"},
		{`["app://x/cb"]`, "[]", "could log nobody in"},
		{"id: app,", "id: an app,", "without a space"},
		{"10m", "25h", "is not from 1s to 24h"},
		{"26201", "262-01", "5 or 6 digits"},
		{`emergency_group: "sip:fire`, `emergency_group: "sip:ann`, "sip:ann@x.org is not among the groups"},
	} {
		_, _, err := Parse("f", []byte(strings.Replace(withHandsets, c.old, c.now, 1)))
		require.ErrorContains(t, err, c.fault)
	}
}
