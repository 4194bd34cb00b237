package provision

import (
	"bytes"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"unicode"

	"github.com/stretchr/testify/require"
	textencoding "golang.org/x/text/encoding/unicode"
	"pgregory.net/rapid"

	"holdfast/internal/model"
)

const (
	tower    = "sip:tower@harbour.example.org"
	tug      = "sip:tug@harbour.example.org"
	quayside = "sip:quayside@harbour.example.org"
)

// running returns the example, as a directory would.
func running(t require.TestingT) *model.Provisioning {
	p, _, err := Load("../../../examples/system.yaml")
	require.NoError(t, err)
	return sorted(p)
}

func sorted(p *model.Provisioning) *model.Provisioning {
	slices.SortFunc(p.Users, func(a, b *model.User) int { return strings.Compare(a.Id, b.Id) })
	slices.SortFunc(p.Groups, func(a, b *model.Group) int { return strings.Compare(a.Id, b.Id) })
	return p
}

// edited also requires that the edit has left alone what it was given.
func edited(t require.TestingT, p *model.Provisioning, edit Edit) (*model.Provisioning, error) {
	before := p.CloneVT()
	next, _, err := edit(asRunning(p))
	require.True(t, before.EqualVT(p))
	if err != nil {
		return nil, err
	}
	require.Equal(t, describeChanges(diffWhole(p, next.whole(p))), describeChanges(Diff(asRunning(p), next)))
	return sorted(next.whole(p)), nil
}

func describeChanges(changes []Change) []string {
	return mapped(changes, func(c Change) string { return c.Action + " " + c.ID + ": " + strings.Join(c.Details, "; ") })
}

func requireRoundTrip(t require.TestingT, p *model.Provisioning) {
	var file bytes.Buffer
	require.NoError(t, Export(&file, asRunning(p)))
	again, _, err := Parse("export.yaml", file.Bytes())
	require.NoError(t, err, file.String())
	require.Empty(t, diffWhole(p, again), file.String())
}

func TestAnExportReadsBackAsItWas(t *testing.T) {
	p, _, err := Parse("all.yaml", []byte(`
domain: x.org
trusted_cores: [192.0.2.1, "2001:db8::/32"]
oidc: {issuer: "https://id.x.org/realm?a=b#c", audience: ptt, claim: sub, ca_file: testdata/ca.pem}
settings: {service_identity: "sip:ptt@x.org", pre_established_identity: "sip:pre@x.org", ring_timeout: 1m10s, first_floor: callee,
  private_max_talk_time: 1.5s, emergency_behaviour: published,
  resource_priority: {normal: a.b, imminent_peril: mcpttq.3, emergency: mcpttq.4},
  codecs: [Opus, G.722], location_interval: never, location_freshness: 2h10m}
roles: {nothing: , "a role: #1": {allow: [alias-call, private-call], floor_priority: 0}}
partners: [{domain: y.org, addresses: ["[2001:db8::1]:5061", sip.y.org], ca_file: testdata/ca.pem,
  role: nothing, service_identity: "sip:p@y.org"}]
users:
  - {id: "tel:+15550100", password: x, disabled: true, may_call: "sip:z@y.org", private_call_device: "urn:uuid:1"}
  - {id: "sip:a;b=c@x.org", name: "null", password_digest: 00000000000000000000000000000123}
groups:
  - {id: "sip:g@x.org", type: prearranged, disabled: true, allow: [], codec: G722, queueing: false,
    emergency_timeout: never, hang_time: 10h, max_participants: 2}
aliases:
  - {id: "sip:d@x.org", callers: "sip:d@x.org", takeover: true, max_holders: 3,
    allowed_area: testdata/yard.geojson, areas: [{file: testdata/yard.geojson}]}
`))
	require.NoError(t, err)
	requireRoundTrip(t, p)
	requireRoundTrip(t, running(t))
}

func TestAnyNameSurvivesAnExport(t *testing.T) {
	example := running(t)
	tricky := rapid.SampledFrom([]string{"'", `"`, ": ", " #", "- ", "null", "~", "*", "&", "!", "{", "[", " ", `\`, "<<",
		"coordinates: [1]", "0x1", "\u2028", "\ufeff"})
	rapid.Check(t, func(t *rapid.T) {
		name := strings.Join(rapid.SliceOfN(rapid.OneOf(tricky, rapid.StringN(0, 4, -1)), 1, 5).Draw(t, "name"), "")
		p := example.CloneVT()
		p.Users[0].Name = strings.Join(strings.FieldsFunc(name, unicode.IsControl), "")
		requireRoundTrip(t, p)
	})
}

func TestAFileThatIsTooLargeIsRefusedWithTheWayRound(t *testing.T) {
	path := filepath.Join(t.TempDir(), "export.yaml")
	require.NoError(t, os.WriteFile(path, nil, 0o600))
	require.NoError(t, os.Truncate(path, MaxFileSize))
	data, err := ReadFile(path)
	require.NoError(t, err)

	require.NoError(t, os.Truncate(path, MaxFileSize+1))
	_, onDisk := ReadFile(path)
	_, uploaded := edited(t, running(t), File(path, append(data, '\n'), nil, true))
	for _, err := range []error{onDisk, uploaded} {
		require.ErrorContains(t, err, "export.yaml: the file is larger than 64 MiB: split it")
		require.ErrorContains(t, err, "holdfast restore")
		require.ErrorContains(t, err, "--in-parts")
	}
}

func TestAnEditIsCheckedAgainstWhatItLeavesAlone(t *testing.T) {
	apply := func(text string) Edit { return File("f", []byte("domain: harbour.example.org\n"+text), nil, false) }
	foreign := &model.Provisioning{System: &model.System{Domain: "x.org"}}
	for want, edit := range map[string]Edit{
		"f:2: id: " + quayside + " is already the ID of a group in the running system": apply("users: [{id: " + quayside + "}]"),
		"is already the public identity of a user": Groups.Put("sip:+15550142@ims.example.org",
			[]byte("{}"), false),
		"f: the codecs of settings must include PCMU, which " + quayside + " uses": apply("settings: {codecs: [AMR-WB]}"),
		"settings: " + tug + " is already the ID of a user":                        apply("settings: {service_identity: " + tug + "}"),
		"this cluster serves harbour.example.org":                                  File("f", []byte("domain: x.org"), nil, true),
		tower + " is still in the may_call of sip:surveyor":                        Users.Delete(tower),
		"the backup is of x.org, and this cluster serves harbour.example.org":      Restore(foreign),
		"give the password again": Users.Put(tug, []byte(`{"public_identity": "tel:1"}`),
			true),
		"it must be that of the path":        Users.Put(tug, []byte(`{"id": "`+tower+`"}`), false),
		"did you mean password?":             Users.Put(tug, []byte(`{"pasword": "x"}`), false),
		"must be one JSON object":            Users.Put(tug, []byte(`{"password": hunter2}`), false),
		"may_call: the list is empty":        Users.Put(tug, []byte(`{"may_call": []}`), true),
		"there is no user sip:x@x.org":       Users.Put("sip:x@x.org", []byte("{}"), true),
		"sip:x@x.org is not among the users": Membership(quayside, "sip:x@x.org", true),
		"no such file came with the request": Partners.Put("y.org",
			[]byte(`{"addresses": "y.org", "ca_file": "testdata/ca.pem"}`), false),
	} {
		_, err := edited(t, running(t), edit)
		require.ErrorContains(t, err, want)
	}
}

func TestAShortUserNameIsGivenOnlyIfNoOtherUserHasIt(t *testing.T) {
	for id, credentials := range map[string]int{"sip:tug@x.org": 1, "sip:tugboat@x.org": 2, tower: 2} {
		p := running(t)
		p.Users = append(p.Users, &model.User{Id: "sip:other@x.org", PublicIdentity: "sip:tug@y.org"})
		next, err := edited(t, p, Users.Put(id, []byte(`{"password": "x"}`), false))
		require.NoError(t, err)
		require.Len(t, userList(next.Users).ByID(id).Credentials, credentials, id)
	}
}

func TestALargeFileIsNeverGivenToTheParserWhole(t *testing.T) {
	padding := "groups:\n  - id: sip:g@x.org\n    name: '" + strings.Repeat("x", MaxFileSize) + "'\n"
	for text, want := range map[string]string{
		"users:\n  - id: tel:1\n  - id: 'tel:2\nx-": "f:4: not valid YAML",
		"users:\n  - id: tel:1\nx-":                 "all but 64 MiB of a file must be in the lists of users and groups",
	} {
		r := newReport()
		require.Nil(t, readYAML(r, []byte("domain: x.org\n"+text+padding), MaxLargeFileSize))
		_, _, err := r.result("f", nil)
		require.ErrorContains(t, err, want)
	}
}

func importing(sheet string) Edit { return ImportUsers("f.csv", []byte(sheet), func(string) {}) }

func TestASheetIsReadHoweverItWasSaved(t *testing.T) {
	file, err := os.ReadFile("../../../examples/users.csv")
	require.NoError(t, err)
	clean := string(file)
	want, err := edited(t, running(t), importing(clean))
	require.NoError(t, err)
	zoe := find(want.Users, (*model.User).GetId, "sip:zoe@harbour.example.org")
	require.Equal(t, "Zoë Marsh", zoe.Name)
	require.Equal(t, credential("zoe", "harbour.example.org", "007-replace"), zoe.Credentials[1])
	require.True(t, want.Groups[0].HasMember(zoe.Id) && want.Groups[1].HasMember(zoe.Id))

	header, rows, _ := strings.Cut(clean, "\n")
	utf16, err := textencoding.UTF16(textencoding.LittleEndian, textencoding.UseBOM).NewEncoder().String(strings.ReplaceAll(clean, ",", "\t"))
	require.NoError(t, err)
	for name, sheet := range map[string]string{
		"Excel's UTF-8":       "\ufeff" + strings.ReplaceAll(clean, "\n", "\r\n"),
		"Excel's Unicode":     utf16,
		"semicolons":          "sep=;\n" + strings.ReplaceAll(clean, ",", ";"),
		"spaces":              strings.ReplaceAll(clean, ",", ", "),
		"a column of remarks": header + ",remarks\n" + strings.ReplaceAll(rows, "\n", ",new\n"),
		"a title":             "Staff, \"all\" of it\n,,\n" + clean,
		"empty rows":          strings.ReplaceAll(clean, "\n", "\n,,,\n\n"),
		"empty columns":       strings.ReplaceAll(clean, "\n", ",,\n"),
		"a header in prose":   strings.ToUpper(strings.NewReplacer("_", " ", ",", " , ").Replace(header)) + "\n" + rows,
		"the header again":    clean + header,
		"booleans as shown":   strings.NewReplacer("true", "TRUE", "false", "0").Replace(clean),
		"a list in one cell": strings.Replace(strings.Replace(clean, quayside+" ", `"`+quayside+",\n", 1), "rescue@harbour.example.org",
			`rescue@harbour.example.org"`, 1),
	} {
		got, err := edited(t, running(t), importing(sheet))
		require.NoError(t, err, name)
		require.Empty(t, diffWhole(want, got), name)
	}
}

func TestAnImportChangesOnlyWhatItHasColumnsFor(t *testing.T) {
	next, err := edited(t, running(t), importing("id,name,password,groups\n"+tower+",,,\n"+tug+",Tug\n"))
	require.NoError(t, err)
	require.Equal(t, [][]string{{"name: 'Port control' -> (none)"}, {"name: (none) -> Tug"}},
		mapped(diffWhole(running(t), next), func(c Change) []string { return c.Details }))
}

func TestAFaultySheetIsRefusedWithRowAndCause(t *testing.T) {
	for sheet, want := range map[string]string{
		"PK\x03\x04\x00":                                 "f.csv:1: this is a workbook",
		"name,role\n":                                    "f.csv:1: no header",
		"title\nid,pasword\n":                            `f.csv:2: the column "pasword" is unknown; did you mean password?`,
		"id,name,Name\n":                                 "f.csv:1: two columns are named name",
		"id,name\ntel:1,Zo\xeb\n":                        "f.csv:2: this line is not UTF-8",
		"id,name\ntel:1,Marsh, Zoe\n":                    "f.csv:2: column 3 has a value and no name",
		"id,name\ntel:1,\"Zoe\ntel:2,Bo\n":               "f.csv:2: a quotation mark",
		"id,password\ntel:1,1.23457E+11\n":               "f.csv:2: password: the spreadsheet has turned it into a rounded number",
		"id,password\ntel:1,hunter2 \n":                  "f.csv:2: password: it begins or ends with a space",
		"id,disabled\ntel:1,maybe\n":                     `f.csv:2: disabled: "maybe" is neither`,
		"id,groups\ntel:1,sip:no@x.org\n":                "f.csv:2: groups: there is no group sip:no@x.org",
		"id,name\n,Zoe\n":                                "f.csv:2: a user has no id",
		"id,may_call\ntel:1,\"tel:1\ntel:2\"\n\ntel:1\n": "f.csv:4: id: tel:1 is already the ID of a user, on line 2",
	} {
		_, err := edited(t, running(t), importing(sheet))
		require.ErrorContains(t, err, want)
		require.NotContains(t, err.Error(), "hunter2")
	}
}

// Whatever an edit accepts is a system that a file could have described.
func FuzzEdits(f *testing.F) {
	f.Add([]byte("id;groups;may_call\ntel:1;" + quayside + ";" + tug))
	f.Add([]byte(`{"name": "x", "members": ["` + tug + `"], "allow": [], "hang_time": null}`))
	f.Add([]byte(`{"password_digest": {"md5": "00000000000000000000000000000123", "user_part": "00000000000000000000000000000123"}}`))
	f.Add([]byte("domain: harbour.example.org\nroles: {crew: }\nusers: [x, {id: " + tug + "}]"))
	example := running(f)
	f.Fuzz(func(t *testing.T, data []byte) {
		for _, edit := range []Edit{importing(string(data)), Users.Put(tug, data, true), Groups.Put("sip:g@x.org", data, false),
			File("f", data, nil, false)} {
			if next, err := edited(t, example, edit); err == nil {
				requireRoundTrip(t, next)
			}
		}
	})
}
