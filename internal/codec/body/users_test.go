package body

import (
	"testing"

	"github.com/stretchr/testify/require"

	"holdfast/internal/model"
)

func TestPresenceBetweenServersListsUsers(t *testing.T) {
	users := []string{"sip:a&b@y", "sip:c@y"}
	for name, document := range map[string]string{
		"in an attribute": `<tuple id="sip:s@y"><status><functionalAlias user="sip:a&amp;b@y"/>` +
			`<functionalAlias user="sip:c@y"/></status></tuple>`,
		"in the tuple": `<tuple id="sip:a&amp;b@y"><status><functionalAlias functionalAliasID="sip:s@y"/></status></tuple>` +
			`<tuple id="sip:c@y"><status><functionalAlias/></status></tuple>`,
	} {
		b, err := Decode(presenceFormat.contentType, []byte(`<presence entity="sip:s@y">`+document+`</presence>`))
		require.NoError(t, err, name)
		require.Equal(t, []any{users, true}, []any{b.Presence.Listed, b.Presence.ByUser}, name)
	}
	for _, aliases := range []bool{true, false} {
		presence := &model.Presence{Entity: "sip:s@y", ByUser: true, Aliases: aliases, Listed: users, Confirmed: true}
		b, err := Decode(Encode(&model.Body{Presence: presence}))
		require.NoError(t, err)
		require.Equal(t, []any{users, true, aliases}, []any{b.Presence.Listed, b.Presence.ByUser, b.Presence.Aliases})
	}
}

func TestAUserWhoIsNotAffiliatedHasAnEmptyTuple(t *testing.T) {
	contentType, data := Encode(&model.Body{Presence: &model.Presence{Entity: "sip:g@y", ByUser: true, Unlisted: []string{"sip:a@x"}}})
	require.Contains(t, string(data), `entity="sip:g@y"><tuple id="sip:a@x"><status></status></tuple></presence>`)
	b, err := Decode(contentType, data)
	require.NoError(t, err)
	require.Empty(t, b.Presence.Listed)
}
