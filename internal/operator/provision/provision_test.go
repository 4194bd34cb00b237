package provision

import (
	"encoding/hex"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
	"golang.org/x/text/encoding/unicode"
	"google.golang.org/protobuf/encoding/prototext"
	"google.golang.org/protobuf/proto"
	"pgregory.net/rapid"

	"holdfast/internal/model"
)

const example = "../../../examples/system.yaml"

// yard is the shape in testdata/yard.geojson.
var yard = &model.Shape{Polygons: []*model.Polygon{{Rings: []*model.Ring{{Coordinates: []float64{8, 50, 9, 50, 9, 51.5, 8, 50}}}}}}

func parse(t require.TestingT, text string) *model.Provisioning {
	p, _, err := Parse("f", []byte(text))
	require.NoError(t, err)
	return p
}

func requireSame(t *testing.T, want, got proto.Message) {
	t.Helper()
	require.Equal(t, prototext.Format(want), prototext.Format(got))
}

func TestDefaults(t *testing.T) {
	requireSame(t, &model.Provisioning{
		System: &model.System{
			Domain: "x.org", ServiceIdentity: "sip:mcptt@x.org", PreestablishedIdentity: "sip:pre-established@x.org",
			RingTimeout: 60_000, PrivateMaxTalkTime: 30_000,
			LocationInterval: 30_000, LocationFreshness: 300_000,
			NormalPriority: "mcpttp.0", ImminentPerilPriority: "mcpttp.14", EmergencyPriority: "mcpttp.15",
			Codecs: []string{"AMR-WB", "EVS", "AMR", "opus", "G722", "PCMA", "PCMU"},
		},
		Roles: []*model.Role{{Name: "idle", FloorPriority: 100}},
		Users: []*model.User{{Id: "sip:Ann@x.org", PublicIdentity: "sip:Ann@x.org"}},
		Groups: []*model.Group{{
			Id: "sip:g@x.org", AllowsEmergency: true, AllowsImminentPeril: true, AllowsAlert: true, EmergencyTimeout: 3_600_000,
			MaxTalkTime: 30_000, HangTime: 30_000, MaxParticipants: 1000, Codec: "AMR-WB", Queueing: true,
		}},
	}, parse(t, `
domain: X.org
settings:
roles:
  idle:
users:
- id: SIP:Ann@X.ORG
  name:
groups:
- {id: "sip:g@x.org", members: , name: ~}
`))
}

func TestEveryKey(t *testing.T) {
	p, warnings, err := Parse("f", []byte(`
groups:
  - id: sip:g@x.org
    name: 007
    type: Prearranged
    disabled: yes
    members: [sip:bob@x.org, sip:ann@x.org]
    listen_only: sip:bob@x.org
    auto_affiliate: [sip:ann@x.org]
    allow: [emergency-alert]
    emergency_timeout: never
    max_talk_time: 1m30s
    hang_time: 5 s
    max_participants: 010
    codec: g.722
    queueing: No
users:
  - id: sip:ann@x.org
    public_identity: tel:+1-555-0100
    name: Ann Ōno
    role: crew
    disabled: true
    may_call: [sip:desk@x.org, sip:bob@x.org, sip:kim@y.org]
    private_call_device: <urn:uuid:1>
  - {id: sip:bob@x.org, public_identity: sip:bob@X.org}
roles:
  crew: {allow: [private-call, Emergency-Alert], floor_priority: 0}
  boss: {allow: all}
aliases:
  - id: sip:desk@x.org
    users: [sip:bob@x.org]
    callers: [sip:ann@x.org]
    fallback: true
    takeover: true
    max_holders: 2
    allowed_area: {file: testdata/yard.geojson}
    areas:
      - {name: east, users: [sip:bob@x.org], file: testdata/yard.geojson}
      - {name: west, geometry: {type: Polygon, coordinates: [[[8, 50], [9, 50], [9, 51.5], [8, 50]]]}}
partners:
  - {domain: y.org, addresses: ["[2001:db8::1]:5061", sip.y.org], ca_file: testdata/ca.pem, role: crew}
trusted_cores: [192.0.2.1, "2001:db8::/32"]
settings:
  service_identity: sip:ptt@x.org
  pre_established_identity: sip:standby@x.org
  ring_timeout: 20s
  first_floor: callee
  emergency_behaviour: published
  resource_priority: {normal: MCPTTQ.1, imminent_peril: mcpttp.8, emergency: ets.0}
  codecs: [OPUS, G.722]
  private_max_talk_time: 2m
  location_interval: never
  location_freshness: 1m
domain: x.org
`))
	require.NoError(t, err)
	require.Empty(t, warnings)
	authority, err := os.ReadFile("testdata/ca.pem")
	require.NoError(t, err)
	requireSame(t, &model.Provisioning{
		System: &model.System{
			Partners: []*model.Partner{{Domain: "y.org", Addresses: []string{"[2001:db8::1]:5061", "sip.y.org"}, Ca: authority, Role: "crew",
				ServiceIdentity: "sip:mcptt@y.org"}},
			Domain: "x.org", TrustedCores: []string{"192.0.2.1/32",
				"2001:db8::/32"}, ServiceIdentity: "sip:ptt@x.org", PreestablishedIdentity: "sip:standby@x.org", RingTimeout: 20_000,
			CalleeTalksFirst: true, PublishedEmergency: true, NormalPriority: "mcpttq.1", ImminentPerilPriority: "mcpttp.8",
			EmergencyPriority: "ets.0", Codecs: []string{"opus", "G722"}, PrivateMaxTalkTime: 120_000, LocationFreshness: 60_000,
		},
		Roles: []*model.Role{
			{Name: "crew", Rights: uint64(model.PrivateCall | model.EmergencyAlert)},
			{Name: "boss", Rights: uint64(model.AllRights), FloorPriority: 100},
		},
		Users: []*model.User{
			{Id: "sip:ann@x.org", PublicIdentity: "tel:+15550100", Name: "Ann Ōno", Role: "crew", Disabled: true,
				MayCall: []string{"sip:bob@x.org", "sip:desk@x.org", "sip:kim@y.org"}, PrivateCallDevice: "urn:uuid:1"},
			{Id: "sip:bob@x.org", PublicIdentity: "sip:bob@x.org"},
		},
		Groups: []*model.Group{{
			Id: "sip:g@x.org", Name: "007", Prearranged: true, Disabled: true, Members: []string{"sip:ann@x.org", "sip:bob@x.org"},
			ListenOnly: []string{"sip:bob@x.org"}, AutoAffiliate: []string{"sip:ann@x.org"}, AllowsAlert: true,
			MaxTalkTime: 90_000, HangTime: 5000, MaxParticipants: 10, Codec: "G722",
		}},
		Aliases: []*model.Alias{{
			Id: "sip:desk@x.org", Users: []string{"sip:bob@x.org"}, Callers: []string{"sip:ann@x.org"},
			Fallback: true, Takeover: true, MaxHolders: 2, AllowedArea: yard,
			Areas: []*model.Area{{Name: "east", Users: []string{"sip:bob@x.org"}, Shape: yard}, {Name: "west", Shape: yard}},
		}},
	}, p)
}

func TestCredentials(t *testing.T) {
	weak, strong := strings.Repeat("01", 16), strings.Repeat("aB", 32)
	p := parse(t, `
domain: x.org
users:
  - {id: sip:1@x.org, public_identity: sip:ann@ims.org, password: pw}
  - {id: sip:bob@x.org, password: pw}
  - {id: sip:bob@y.org, password_digest: `+weak+`}
  - {id: sip:4@x.org, public_identity: tel:112, password: pw}
  - {id: sip:5@x.org, password_digest: `+strong+`}
  - {id: sip:6@x.org, password_digest: {md5: `+weak+`, sha256: `+strong+`}}
`)
	var got []string
	for _, u := range p.Users {
		for _, c := range u.Credentials {
			got = append(got, fmt.Sprint(c.Username, " ", len(c.Md5), len(c.Sha256)))
		}
	}
	require.Equal(t, []string{"ann@ims.org 16 32", "ann 16 32", "bob@x.org 16 32", "bob@y.org 16 0", "112 16 32", "5@x.org 0 32",
		"6@x.org 16 32"}, got)
	require.Equal(t, "d8d1231fb7c3b4a83e4a0064c6019a92", hex.EncodeToString(p.Users[0].Credentials[1].Md5))
	require.Equal(t, "b066911ca8f9455d7a1e3d506bbc5cb0810256ebb49f1dcff30e7de308e04ffd", hex.EncodeToString(p.Users[0].Credentials[1].Sha256))
	require.Equal(t, weak, hex.EncodeToString(p.Users[2].Credentials[0].Md5))
}

func requirePassword(t require.TestingT, want, typed string) {
	p := parse(t, "domain: x.org\nusers:\n  - id: tel:1\n    password: "+typed+"\n")
	require.Equal(t, credential("1", "x.org", want).Sha256, p.Users[0].Credentials[0].Sha256, typed)
}

func TestPasswordsStayAsTyped(t *testing.T) {
	for _, password := range strings.Fields("0123 1e3 true No 0x1F 0o17 1_000 +5 -0 1.50 .inf .NaN 2026-01-02 12:30 a#b pässword " +
		"123456789012345678901234567890") {
		requirePassword(t, password, password)
	}
	requirePassword(t, "0123", "!!str 0123")
	requirePassword(t, "next", "\n      next")
	requirePassword(t, "tabbed", "\ttabbed")
	rapid.Check(t, func(t *rapid.T) {
		password := rapid.StringMatching(`[ -~é€]{1,20}`).Draw(t, "password")
		requirePassword(t, password, "'"+strings.ReplaceAll(password, "'", "''")+"'")
	})
}

// A parser of YAML 1.1 refuses each of these, or reads another name.
func TestFormsOfYAML12AndJSON(t *testing.T) {
	for entry, name := range map[string]string{
		`{id: tel:1, name: who?}`:                 "who?",
		`{id: tel:1, name: ::1}`:                  "::1",
		`{id: tel:1, name: a, role:}`:             "a",
		`{"id": "tel:1", "name": "a\/b"}`:         "a/b",
		`{"id": "tel:1", "name": "\ud83d\ude92"}`: "\U0001f692",
		`{id: &user.1 tel:1, name: *user.1}`:      "tel:1",
		"{id: tel:1, name: 'a \u2028 b'}":         "a \u2028 b",
	} {
		require.Equal(t, name, parse(t, "domain: x.org\nusers:\n  - "+entry+"\n").Users[0].Name, entry)
	}
}

func TestAnchorsAndMerges(t *testing.T) {
	requireSame(t, parse(t, `
domain: x.org
users:
  - {id: tel:1, name: own, disabled: true, password: first}
  - {id: tel:2, name: second, password: second}
`), parse(t, `
domain: x.org
x-first: &first
  password: first
  disabled: true
x-second: &second {password: &word second, name: *word}
users:
  - name: own
    <<: [*first, *second]
    id: tel:1
  - <<: *second
    id: tel:2
`))
}

func TestTheExampleHoweverItIsSaved(t *testing.T) {
	want, warnings, err := Load(example)
	require.NoError(t, err)
	require.Empty(t, warnings)
	require.Equal(t, credential("tug@harbour.example.org", want.System.Domain, "replace-this-3").Sha256, want.Users[2].Credentials[0].Sha256)

	data, err := os.ReadFile(example)
	require.NoError(t, err)
	text := string(data)
	utf16 := func(order unicode.Endianness) string {
		encoded, err := unicode.UTF16(order, unicode.UseBOM).NewEncoder().String(strings.ReplaceAll(text, "\n", "\r\n"))
		require.NoError(t, err)
		return encoded
	}
	for name, saved := range map[string]string{
		"byte-order mark":   "\ufeff" + text,
		"CRLF":              strings.ReplaceAll(text, "\n", "\r\n"),
		"UTF-16LE":          utf16(unicode.LittleEndian),
		"UTF-16BE":          utf16(unicode.BigEndian),
		"no last line end":  strings.TrimSpace(text),
		"trailing blanks":   strings.ReplaceAll(text, "\n", "  \n"),
		"document markers":  "%YAML 1.2\n---\n" + text + "...\n",
		"an empty document": "---\n" + text + "---\n# Nothing.\n",
	} {
		t.Run(name, func(t *testing.T) { requireSame(t, want, parse(t, saved)) })
	}
}

func TestLoadAMissingFile(t *testing.T) {
	_, _, err := Load(filepath.Join(t.TempDir(), "none.yaml"))
	require.ErrorIs(t, err, os.ErrNotExist)
}

func TestWarnings(t *testing.T) {
	for text, want := range map[string]string{
		"users:\n- id: tel:1\n- id: tel:2": "f:3: this user has no password and there is no trusted core, so it cannot register (2 in all)",
		"trusted_cores: 0.0.0.0/0":         "f:2: trusted_cores: 0.0.0.0/0 lets anyone claim any identity, with no password",
		"settings: {location_interval: 6m}": "f:2: location_interval is longer than location_freshness, " +
			"so each report goes stale before the next",
	} {
		_, warnings, err := Parse("f", []byte("domain: x.org\n"+text))
		require.NoError(t, err)
		require.Equal(t, []string{want}, warnings)
	}
}

func TestSample(t *testing.T) {
	passwords := map[string]bool{}
	for _, domain := range []string{"Example.org", "127.0.0.1", "[::1]"} {
		text, logins, group := Sample(domain)
		p, warnings, err := Parse("f", text)
		require.NoError(t, err)
		require.Empty(t, warnings)
		require.Equal(t, []string{group, "PCMU", "dispatcher"}, []string{p.Groups[0].Id, p.Groups[0].Codec, p.Users[0].Role})
		for i, login := range logins {
			require.True(t, p.Groups[0].Affiliates(login.ID, nil))
			requireSame(t, credential(login.Username, p.System.Domain, login.Password), p.Users[i].Credentials[1])
			require.NotContains(t, passwords, login.Password)
			passwords[login.Password] = true
		}
	}
}

func TestTheManualNamesEveryRight(t *testing.T) {
	manual, err := os.ReadFile("../../../docs/provisioning.md")
	require.NoError(t, err)
	for _, right := range rightNames {
		require.Contains(t, string(manual), "`"+right+"`")
	}
}

func FuzzParse(f *testing.F) {
	data, err := os.ReadFile(example)
	require.NoError(f, err)
	f.Add(data)
	f.Add([]byte("domain: &a x\n? b\n: !!str |\n  c\n<<: [{d: *a}, ]\n---\n"))
	f.Fuzz(func(t *testing.T, data []byte) {
		p, _, err := Parse("f", data)
		if err == nil {
			require.NotEmpty(t, p.System.Domain)
			_, err = proto.Marshal(p)
			require.NoError(t, err)
			return
		}
		require.Nil(t, p)
		var faulty *Error
		require.ErrorAs(t, err, &faulty)
		require.Len(t, strings.Split(err.Error(), "\n"), len(faulty.Faults))
	})
}

func BenchmarkParse(b *testing.B) {
	for _, users := range []int{10_000, 100_000} {
		text := []byte("domain: x.org\nusers:\n")
		for i := range users {
			text = fmt.Appendf(text, "  - id: sip:user%d@x.org\n    name:\n    password: secret\n", i)
		}
		b.Run(fmt.Sprint(users, " users"), func(b *testing.B) {
			for b.Loop() {
				parse(b, string(text))
			}
		})
	}
}
