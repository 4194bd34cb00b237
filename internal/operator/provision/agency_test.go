package provision

import (
	"testing"

	"github.com/stretchr/testify/require"

	"holdfast/internal/model"
)

func TestAChangeThatSaysNothingOfAnAgencyKeepsIt(t *testing.T) {
	const user, group, alias = "sip:u@x.org", "sip:g@x.org", "sip:a@x.org"
	records := func(keys string) string {
		return "users: [{id: " + user + keys + "}]\ngroups: [{id: " + group + keys + "}]\naliases: [{id: " + alias + keys + "}]"
	}
	apply := func(keys string, prune bool) Edit {
		return File("f", []byte("domain: x.org\n"+records(keys)), nil, prune)
	}
	for name, c := range map[string]struct {
		edit Edit
		want [3]string
	}{
		"a file":              {apply("", false), [3]string{"fire", "fire", "fire"}},
		"a file that prunes":  {apply("", true), [3]string{"fire", "fire", "fire"}},
		"an empty value":      {apply(", agency: ", false), [3]string{"fire", "fire", "fire"}},
		"a PUT":               {Users.Put(user, []byte(`{}`), false), [3]string{"fire", "fire", "fire"}},
		"a null":              {Groups.Put(group, []byte(`{"agency": null}`), true), [3]string{"fire", "fire", "fire"}},
		"an empty string":     {Aliases.Put(alias, []byte(`{"agency": ""}`), false), [3]string{"fire", "fire", "fire"}},
		"an empty cell":       {importing("id,agency\n" + user + ",\n"), [3]string{"fire", "fire", "fire"}},
		"a cell":              {importing("id,Agency\n" + user + ", Rail \n"), [3]string{"rail", "fire", "fire"}},
		"a cell that says so": {importing("id,agency\n" + user + ",None\n"), [3]string{"", "fire", "fire"}},
		"a file that says so": {apply(", agency: none", false), [3]string{}},
	} {
		next, err := edited(t, parsed(t, records(", agency: fire")), c.edit)
		require.NoError(t, err, name)
		require.Equal(t, c.want, [3]string{next.Users[0].Agency, next.Groups[0].Agency, next.Aliases[0].Agency}, name)
	}
	_, err := edited(t, &model.Provisioning{System: parsed(t, "").System}, apply(", agency: Fire & Rescue", false))
	require.ErrorContains(t, err, `f:2: agency: "Fire..." is not an agency's name`)
}
