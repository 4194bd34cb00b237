package provision

import (
	"strings"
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

const twoAgencies = `users:
  - {id: sip:ann@x.org, agency: fire, may_call: [sip:guard@x.org]}
  - {id: sip:bob@x.org, agency: fire}
  - {id: sip:driver@x.org, agency: rail, public_identity: sip:cab@x.org, password: p, may_call: [sip:bob@x.org, sip:guard@x.org]}
  - {id: sip:guard@x.org, agency: rail}
  - {id: sip:medic@x.org, agency: ambulance}
groups:
  - {id: sip:common@x.org, agency: fire, members: [sip:ann@x.org, sip:medic@x.org]}
  - {id: sip:line@x.org, agency: rail, members: [sip:driver@x.org]}
  - {id: sip:station@x.org, agency: fire, members: [sip:ann@x.org, sip:bob@x.org]}
aliases: [{id: sip:signaller@x.org, agency: rail, users: [sip:guard@x.org]}]
mutual_aid: [{between: [fire, ambulance]}]
`

func asOperatorOf(t *testing.T, agency string) *Running {
	r := asRunning(parsed(t, twoAgencies))
	r.Agency = agency
	return r
}

func applying(file string) Edit { return File("f", []byte(file), nil, false) }

func TestAnAgencyCannotReferToWhatIsHiddenFromIt(t *testing.T) {
	fire := asOperatorOf(t, "fire")
	faultOf := func(edit Edit) error {
		_, _, err := edit(fire)
		return err
	}
	for _, text := range []string{
		"id,groups\nsip:bob@x.org,ID", "id,leave_groups\nsip:bob@x.org,ID", "id,auto_affiliate\nsip:bob@x.org,ID",
		"id,may_call\nsip:bob@x.org,ID", "id,emergency_group\nsip:bob@x.org,ID",
		"groups: [{id: sip:g@x.org, members: [ID]}]", "groups: [{id: sip:line@x.org, members: [ID]}]",
		"aliases: [{id: sip:a@x.org, users: [ID]}]", "aliases: [{id: sip:a@x.org, callers: [ID]}]",
		"aliases: [{id: sip:a@x.org, areas: [{users: [ID]}]}]",
	} {
		edit := applying
		if strings.HasPrefix(text, "id,") {
			edit = importing
		}
		answer := func(name string) string {
			id := "sip:" + name + "@x.org"
			err := faultOf(edit(strings.ReplaceAll(text, "ID", id)))
			require.ErrorContains(t, err, id, text)
			return strings.ReplaceAll(err.Error(), id, "ID")
		}
		for _, name := range []string{"driver", "cab", "signaller", either(strings.Contains(text, "sip:line"), "guard", "line")} {
			require.Equal(t, answer("nobody"), answer(name), text)
		}
	}
	const taken = "id: sip:driver@x.org is in use outside the agency fire"
	require.EqualError(t, faultOf(Users.Put("sip:driver@x.org", []byte(`{}`), false)), taken)
	require.EqualError(t, faultOf(Groups.Put("sip:driver@x.org", []byte(`{}`), false)), taken)
	require.Regexp(t, "^[^ ]+ "+taken+"$", faultOf(importing("id\nsip:driver@x.org")).Error())
	require.EqualError(t, faultOf(Users.Delete("sip:bob@x.org")),
		"sip:bob@x.org is still named outside the agency fire: ask an operator of the whole system")
	require.NoError(t, faultOf(importing("id,name\nsip:ann@x.org,Ann")), "what her may_call has already may stay")
	require.NoError(t, faultOf(importing("id,may_call\nsip:bob@x.org,medic")), "a rule joins the two")
}

func TestWhatOpensAnAgencyByAccidentIsARisk(t *testing.T) {
	for _, c := range []struct {
		operator string
		edit     Edit
		want     string
	}{
		{"", importing("id,agency\nsip:bob@x.org,rail"), "recordings: sip:station@x.org (with rail)"},
		{"", importing("id,agency\nsip:guard@x.org,fire"), "recordings: sip:signaller@x.org (with fire)"},
		{"", importing("id,groups\nsip:bob@x.org,line"), "recordings: sip:line@x.org (with fire)"},
		{"", importing("id,agency,leave_groups\nsip:bob@x.org,rail,all"), ""},
		{"", importing("id,groups\nsip:bob@x.org,common"), ""},
		{"", importing("id,agency\nsip:eve@x.org,"), "can call every agency: sip:eve@x.org"},
		{"", importing("id,agency\nsip:eve@x.org,fier"), "spelling: fier"},
		{"", applying("mutual_aid: [{from: fire, to: rial}]"), "spelling: rial"},
		{"fire", importing("id,groups\nsip:eve@x.org,common"), ""},
		{"fire", applying("groups: [{id: sip:common@x.org, members: [sip:ann@x.org]}]"), "put back: sip:medic@x.org from sip:common@x.org"},
	} {
		before := asOperatorOf(t, c.operator)
		next, _, err := c.edit(before)
		require.NoError(t, err)
		risks := AgencyRisks(before, Diff(before, next))
		require.Len(t, risks, min(len(c.want), 1), c.want)
		require.True(t, strings.HasSuffix(strings.Join(risks, ""), c.want), risks)
	}
	require.Empty(t, AgencyRisks(asRunning(parsed(t, "")), diffWhole(parsed(t, ""), parsed(t, twoGroups))), "with no agencies")
}

func TestADiffNamesEachGrantOfAidThatComesOrGoes(t *testing.T) {
	before := parsed(t, "mutual_aid: [{between: [fire, rail]}]")
	changes := diffWhole(before, parsed(t, "mutual_aid: [{from: fire, to: rail, allow: [call, see]}]"))
	require.Equal(t, []string{"mutual_aid: +see(fire to rail) -call(rail to fire)"}, changes[0].Details)
}
