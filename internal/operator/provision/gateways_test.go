package provision

import (
	"testing"

	"github.com/stretchr/testify/require"

	"holdfast/internal/model"
)

func TestAllLeavesOutPhoneCalls(t *testing.T) {
	roles := parsed(t, "roles: {all: {allow: all}, both: {allow: [phone-call, all]}, only: {allow: phone-call}}").Roles
	asFirstReleased := &model.Role{Name: "all", Rights: 1<<64 - 1, FloorPriority: defaultFloorPriority}
	require.True(t, asFirstReleased.EqualVT(roles[0]))
	for i, want := range [][2]bool{{true, false}, {true, true}, {false, true}} {
		require.Equal(t, want, [2]bool{roles[i].Allows(model.PrivateCall), roles[i].Allows(model.PhoneCall)}, roles[i].Name)
	}
}

func TestFaultsOfGatewaysAndNumbers(t *testing.T) {
	for parts, want := range map[string]string{
		"gateways: [{addresses: 192.0.2.1}]":                                            "a gateway has no name",
		"gateways: [{name: a/b, addresses: 192.0.2.1}]":                                 "is not a name",
		"gateways: [{name: a}]":                                                         "a gateway has no addresses",
		"gateways: [{name: a, addresses: []}]":                                          "from 1 to 8",
		"gateways: [{name: a, addresses: sbc.example}]":                                 "is not an IP address",
		"gateways: [{name: a, addresses: 'sctp://192.0.2.1'}]":                          "is not an IP address",
		"gateways: [{name: a, addresses: 0.0.0.0}]":                                     "is not an IP address",
		"gateways: [{name: a, addresses: 'tls://192.0.2.1'}]":                           "needs ca or ca_file",
		"gateways: [{name: a, addresses: [192.0.2.1, 'udp://192.0.2.1:5060']}]":         "already an address of the gateway a",
		"gateways: [{name: a, addresses: 192.0.2.1}, {name: A, addresses: 192.0.2.2}]":  "another gateway is named a",
		"gateways: [{name: a, addresses: 192.0.2.1, prefixes: 0044}]":                   "is not the start of an international number",
		"gateways: [{name: a, addresses: 192.0.2.1, prefixes: [+44, +4-4]}]":            "+44 is already a prefix of the gateway a",
		"gateways: [{name: a, addresses: 192.0.2.1}]\ntrusted_cores: 192.0.2.0/24":      "is among the trusted_cores",
		"users: [{id: 'sip:a@x', phone_number: 5550100}]":                               "is not an international number",
		"users: [{id: 'sip:a@x', phone_number: +1234567890123456}]":                     "is not an international number",
		"users: [{id: 'sip:a@x', phone_callers: anyone}]":                               "there is no phone_number",
		"users: [{id: 'sip:a@x', phone_number: +1, phone_callers: all}]":                "is not a number like",
		"users: [{id: 'sip:a@x', may_call: 'tel:+1'}]":                                  "is not among the users",
		"users: [{id: 'tel:+1'}]\ngroups: [{id: 'sip:g@x', phone_number: +1}]":          "is already the ID of a user",
		"users: [{id: 'sip:a@x', phone_number: +1}, {id: 'sip:b@x', phone_number: +1}]": "is already the phone_number of a user or group",
	} {
		_, _, err := Parse("", []byte("domain: x.org\n"+parts))
		require.ErrorContains(t, err, want, parts)
	}
}

func TestAChangeOfOneGatewayOrNumberIsCheckedAgainstTheRest(t *testing.T) {
	p := parsed(t, `gateways: [{name: a, addresses: 192.0.2.1, prefixes: +4}]
users: [{id: "sip:ann@x.org", public_identity: "tel:+1", phone_number: +1, may_call: "tel:+44"}]
groups: [{id: "sip:g@x.org", phone_number: +2}]`)
	for want, edit := range map[string]Edit{
		"already a prefix of the gateway a": Gateways.Put("b", []byte(`{"addresses": "192.0.2.2", "prefixes": "+4"}`), false),
		"tel:+44 is still in the may_call":  Gateways.Delete("a"),
		"already the public identity":       Groups.Put("sip:g@x.org", []byte(`{"phone_number": "+1"}`), true),
		"already the phone_number":          Users.Put("tel:+2", []byte(`{}`), false),
	} {
		_, err := edited(t, p, edit)
		require.ErrorContains(t, err, want)
	}
	next, err := edited(t, p, Gateways.Put("b", []byte(`{"addresses": "192.0.2.2", "prefixes": "+44"}`), false))
	require.NoError(t, err)
	require.Len(t, diffWhole(p, next), 1)
	require.Equal(t, []string{"a", "b", ""},
		[]string{next.System.GatewayTo("+49").Name, next.System.GatewayTo("+4420").Name, next.System.GatewayTo("+1").GetName()})
}

func FuzzGatewayAddressAndCaller(f *testing.F) {
	for _, text := range []string{"192.0.2.1", "tls://[2001:db8::1]:5061", "::ffff:192.0.2.1", "+44 (20) 7946-0000", "+*", "Anyone"} {
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		if address := parseGatewayAddress(text); address != nil {
			require.True(t, address.EqualVT(parseGatewayAddress(address.Text())))
		}
		caller := parseCaller(text)
		require.Equal(t, caller, parseCaller(caller))
		require.Regexp(t, `^(|anyone|\+\d{1,15}|\+\d{0,15}\*)$`, caller)
	})
}
