package uri

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
)

func TestSpellingsOfOneIdentityAgree(t *testing.T) {
	for in, want := range map[string]string{
		"<SIP:Ann@Example.ORG:5060;user=phone?x=y>": "sip:Ann@example.org",
		"sips:%41nn%20b@[2001:DB8::1]:5061":         "sip:Ann%20b@[2001:db8::1]",
		"tel:+1-555-(0100);ext=2":                   "tel:+15550100",
	} {
		got, err := Canonical(" " + in + "\n")
		require.NoError(t, err)
		require.Equal(t, want, got)
	}
}

func TestWhatIsNoIdentityIsRefused(t *testing.T) {
	for _, in := range []string{"", "ann", "sip:example.org", "sip:@a", "sip:a@", "sip:a b@c", "sip:a%4@c",
		"sip:a@b>\r\nX", "tel:+", "http://a@b", "sip:" + strings.Repeat("a", MaxLength) + "@b"} {
		_, err := Canonical(in)
		require.Error(t, err, in)
	}
}

func FuzzCanonical(f *testing.F) {
	f.Add("sips:%41nn%20b@[2001:DB8::1]:5061;lr")
	f.Add("tel:+1-555")
	f.Fuzz(func(t *testing.T, in string) {
		id, err := Canonical(in)
		if err != nil {
			return
		}
		again, err := Canonical(id)
		require.NoError(t, err)
		require.Equal(t, id, again)
		require.False(t, strings.ContainsAny(id, "\r\n<>\" "))
	})
}
