package document

import (
	"testing"

	"github.com/stretchr/testify/require"

	"holdfast/internal/codec/uri"
)

var paths = map[string]Path{
	"org.3gpp.mcptt.user-profile/users/sip%3Aann%40X.org/any":               {Kind: UserProfile, Owner: "sip:ann@x.org"},
	"https://x.org/xcap-root//org.3gpp.mcptt.user-profile/users/tel:+1555/": {Kind: UserProfile, Owner: "tel:+1555", Folder: true},
	"org.3gpp.mcptt.ue-config/users/sip:mcptt_UE_id/x":                      {Kind: UEConfiguration, Owner: mcopDevice},
	"org.3gpp.mcptt.service-config/global/":                                 {Kind: ServiceConfiguration, Folder: true},
	"org.openmobilealliance.groups/global/byGroup/sip:a%2Fb@x.org":          {Kind: Group, Owner: "sip:a/b@x.org"},
	"org.openmobilealliance.groups/":                                        {Kind: Group, Folder: true},
	"org.3gpp.MCPTT-GKTP/global/byGroupID/g/~~/group":                       {Kind: GroupKeys},

	"org.3gpp.mcptt.user-profile/users/sip:ann@x.org":             {},
	"org.3gpp.mcptt.user-profile/users/sip:ann@x.org/x/~~/Status": {},
	"org.3gpp.mcptt.service-config/users/x":                       {},
	"org.openmobilealliance.groups/global/other/sip:g@x.org":      {},
	"resource-lists/users/sip:ann@x.org/index":                    {},
	"/": {},
}

func TestParsePath(t *testing.T) {
	for text, want := range paths {
		got := ParsePath(text)
		got.Text = ""
		require.Equal(t, want, got, text)
	}
}

// A subscription stores a path's Text, and reads that again. It also names the documents of a folder, which must be read back as those.
func FuzzParsePath(f *testing.F) {
	for text := range paths {
		f.Add(text, "sip:a/b%20?@x.org")
	}
	f.Fuzz(func(t *testing.T, text, owner string) {
		p := ParsePath(text)
		require.Equal(t, p, ParsePath(p.Text))
		id, err := uri.Canonical(owner)
		if err != nil || !p.Folder || p.Kind != Group || len(text) > maxPath/2 {
			return
		}
		inFolder := ParsePath(p.inFolder(id))
		require.Equal(t, []any{Group, id, false}, []any{inFolder.Kind, inFolder.Owner, inFolder.Folder})
	})
}
