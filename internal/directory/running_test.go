package directory

import (
	"testing"

	"github.com/stretchr/testify/require"

	"holdfast/internal/operator/provision"
)

func TestAnEditIsCheckedAgainstUsersThatItDoesNotName(t *testing.T) {
	u := withEmptyGroups(t)
	u.version = 2
	u.update(t, provision.File("", []byte(`users:
  - {id: "sip:ann@x.org", public_identity: "sip:radio@x.org", phone_number: "+15550100"}
  - {id: "sip:bob@x.org", public_identity: "tel:7", may_call: "sip:ann@x.org"}`), nil, false))
	for want, edit := range map[string]provision.Edit{
		"is already the ID of a user":               provision.Groups.Put("sip:ann@x.org", []byte("{}"), false),
		"is already the public identity of a user":  provision.Users.Put("sip:radio@x.org", []byte("{}"), false),
		"is already the phone_number":               provision.Users.Put("tel:+15550100", []byte("{}"), false),
		"is still in the may_call of sip:bob@x.org": provision.Users.Delete("sip:ann@x.org"),
	} {
		_, _, err := u.Update(t.Context(), Update{Edit: edit})
		require.ErrorContains(t, err, want)
	}
	for id, names := range map[string]int{"sip:radio@y.org": 1, "sip:7@y.org": 1, "sip:radi@y.org": 2} {
		u.update(t, provision.Users.Put(id, []byte(`{"password": "x"}`), false))
		require.Len(t, u.User(id).Credentials, names, "a user part is a user name only if nobody shares it: %s", id)
	}
	u.update(t, provision.Users.Put("sip:bob@x.org", []byte("{}"), false))
	require.Len(t, u.update(t, provision.Users.Delete("sip:ann@x.org")), 1)
	require.Nil(t, u.UserByIdentity("sip:radio@x.org"))
	require.Empty(t, u.NumberOwner("+15550100"))
}
