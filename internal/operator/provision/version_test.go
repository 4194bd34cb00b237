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
	require.True(t, parsed(t, "").EqualVT(parsed(t, "settings: {media_encryption: allowed}")))
	require.NoError(t, CheckVersion(running(t), 1))
}
