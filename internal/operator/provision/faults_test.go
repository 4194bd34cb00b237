package provision

import (
	"fmt"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
)

// requireFaults expects one fault for each "#!" comment, on its line and with its words, and no other.
func requireFaults(t *testing.T, text string) {
	t.Helper()
	p, _, err := Parse("f", []byte(text))
	require.Nil(t, p)
	var faulty *Error
	require.ErrorAs(t, err, &faulty)
	got := strings.Split(faulty.Error(), "\n")
	for i, line := range strings.Split(text, "\n") {
		if _, want, found := strings.Cut(strings.TrimSpace(line), "#! "); found {
			require.NotEmpty(t, got, "nothing on line %d", i+1)
			require.True(t, strings.HasPrefix(got[0], fmt.Sprintf("f:%d: ", i+1)), "line %d: %s", i+1, got[0])
			require.Contains(t, got[0], want)
			got = got[1:]
		}
	}
	require.Empty(t, got)
}

const faultyFile = `domain: x.org
gruops: [] #! the key "gruops" is unknown in the file; did you mean groups?
trusted_cores:
  - core.x.org #! not an IP address
  - 192.0.2.7/24 #! write 192.0.2.7 for the host, or 192.0.2.0/24 for its network
settings:
  ring_timeout: 30 #! "30" is not a duration
  private_max_talk_time: -5s #! is not from 1s to 18h
  first_floor: nobody #! use one of caller, callee
  codecs: [AMR, G729, PCMU] #! G729 is not the name of a codec that Holdfast has; use one of AMR-WB
  resource_priority:
    normal: mcpttp.14 #! must differ
    emergency: mcpttp.16 #! not a Resource-Priority value
roles:
  crew:
    allow: [private_call] #! did you mean private-call?
    floor_priority: 256 #! not a whole number from 0 to 255
  crew: {} #! the key "crew" is already set on line 15
  boss: [all] #! a role must be a mapping of keys to values, but it is a list
users:
  - id: sip:ann@x.org
    public_identity: tel:1
    role: krew #! did you mean crew?
    disabled: maybe #! neither true nor false
    name: [Ann] #! name must be a single value
    may_call: [sip:zed@x.org] #! sip:zed@x.org is not among the users
  - id: sip:ann@X.ORG #! already the ID of a user, on line 21
    may_call: [] #! leave it out to allow anyone
    private_call_device: radio-7 #! not the URN
  - id: sip:bob@x.org
    public_identity: tel:1 #! already the public identity of a user, on line 22
    password: x
    password_digest: x #! not both
  - id: cat #! not a sip: or tel: URI
    password: #! it is empty
  - id: sip:mcptt@x.org #! already the service identity
    public_identity: sip:bob@x.org #! already the ID of a user, on line 30
    password_digest: abc #! 32 hex digits for MD5
  - id: sip:session-0000000000000001@x.org #! the form of a session identity
    name: "a\nb" #! a line break
    password_digest: {sha256: abcd} #! write 64 hex digits
  - name: Dee #! a user has no id
  - #! an entry is empty
  - sip:eve@x.org #! a user must be a mapping
groups:
  - id: sip:bob@x.org #! already the ID of a user
    type: broadcast #! use one of chat, prearranged
    members:
      - sip:ann@x.org
      - sip:ann@x.org #! already listed on line 49
      - tel:1 #! is the public identity of a user, not the ID of a user
    listen_only: [sip:bob@x.org] #! not among the group's members
    auto_affiliate: *nobody #! no anchor
    allow: #! write [] to allow nothing
    max_participants: 10001 #! from 2 to 10000
    codec: EVS #! EVS is not among the codecs of settings
  - id: sip:g@x.org #! the default, AMR-WB, is not among
    <<: word #! << merges mappings
aliases:
  - id: sip:g@x.org #! already the ID of a group
    users: [sip:zed@x.org] #! not among the users
    areas:
      - {name: east, file: e.geojson} #! area "east": e.geojson: no such file
      - {name: east, file: testdata/yard.geojson} #! the area on line 63
      - {name: west} #! either a geometry or a file
partners:
  - domain: x.org #! this system's own
    addresses: [y.org:0] #! not a host, or host:port
    role: stranger #! use one of boss, crew
    ca_file: testdata/yard.geojson #! holds no certificate
  - {domain: y.org, addresses: y.org, ca_file: y.pem} #! y.pem: no such file
  - {domain: Y.org, addresses: y.org, ca_file: testdata/ca.pem} #! already a partner
  - {domain: z.org, addresses: [], ca_file: testdata/ca.pem} #! from 1 to 16
--- #! a second YAML document
domain: z.org
`

func TestEveryFaultIsReportedAtOnce(t *testing.T) {
	requireFaults(t, faultyFile)
	requireFaults(t, strings.ReplaceAll(faultyFile, "\n", "\r\n"))
}

func TestFilesThatCannotBeRead(t *testing.T) {
	var manyKeys strings.Builder
	for i := range maxKeys {
		fmt.Fprintf(&manyKeys, "k%d: v\n", i)
	}
	bomb := "domain: x.org\nx-0: &a0 [1, 1, 1, 1, 1, 1, 1, 1, 1, 1]\n"
	for i := range 6 {
		bomb += fmt.Sprintf("x-%d: &a%[1]d [%s]\n", i+1, strings.Repeat(fmt.Sprintf("*a%d, ", i), 10))
	}
	for name, text := range map[string]string{
		"only a comment":  "#! the file is empty",
		"no domain":       "users: [] #! the file has no domain",
		"bad domain":      "domain: sip:x.org #! not a host name",
		"a list":          "- domain: x.org #! the file must be a mapping",
		"binary":          "PK\x00\x03 #! not a text file",
		"Latin-1":         "domain: x.org\nx-name: Zo\xeb #! not UTF-8",
		"tabs":            "domain: x.org\nusers:\n\t- id: tel:1 #! a tab\n\t- id: tel:2 #! a tab",
		"no-break space":  "domain:\u00a0x.org #! no-break space\nusers: []",
		"bad indentation": "domain: x.org\nusers:\n  - id: tel:1\n  - id: tel:2\n   name: x #! not valid YAML",
		"open bracket":    "domain: x.org\nusers: [ #! not valid YAML",
		"deep brackets":   "x: " + strings.Repeat("[", 100_000) + " #! nested more than 32 deep",
		"deep lists":      strings.Repeat("- ", 100) + "x #! nested more than 32 deep",
		"many keys":       manyKeys.String() + "domain: x.org #! more than 4096 keys",
		"alias bomb":      strings.TrimSpace(bomb) + " #! aliases stand for more than",
	} {
		t.Run(name, func(t *testing.T) { requireFaults(t, text) })
	}
}

func TestAFaultNeverRepeatsAPassword(t *testing.T) {
	for _, entry := range []string{
		"id: tel:1\n    password: *hunter2",
		"id: tel:1\n    password: !hunter2",
		"id: tel:1\n    password: &hunter2",
		"id: tel:1\n    password: |hunter2",
		"id: tel:1\n    password: @hunter2",
		"id: tel:1\n    password: 'hunter2",
		"id: tel:1\n    password: [hunter2]",
		"id: tel:1\n    password: {hunter2}",
		"id: tel:1\n    password: a: hunter2",
		"id: tel:1\n    password:hunter2",
		"id: tel:1\n    pasword: hunter2",
		"id: tel:1\n    password_digest: hunter2",
		"id: tel:1\n    password_digest: {hunter2}",
		"id: tel:1\n      password hunter2",
		"id: tel:1\n    role: crew\n      password hunter2",
		"{id: tel:1, password: a,hunter2}",
		"{id: tel:1, password:hunter2}",
		"tel:1 hunter2",
	} {
		_, _, err := Parse("f", []byte("domain: x.org\nusers:\n  - "+entry+"\n"))
		require.Error(t, err, entry)
		require.NotContains(t, err.Error(), "hunter2")
	}
}
