package trace

import (
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"holdfast/internal/model"
)

func TestMaskLeavesNoSecret(t *testing.T) {
	for text, kept := range map[string]string{
		`Authorization: Digest username="ann", response="SECRET", nc=00000001`:           `username="ann", response="xxxxxx", nc=00000001`,
		"proxy-authorization :digest realm=\"x.org\",\r\n\tRESPONSE = SECRET\r\nTo: bob": "To: bob",
		"Authorization: Bearer SECRET.SECRET==\r\nTo: bob":                               "Bearer x",
		"Authorization: SECRET": "Authorization: ",
		`<mcptt-access-token type="Normal"><mcpttString>SECRET</mcpttString></mcptt-access-token><a>b</a>`: "" +
			"<mcpttString>xxxxxx</mcpttString></mcptt-access-token><a>b",
		"<m:mcptt-access-token>\n<![CDATA[SECRET]]></m:mcptt-access-token>":                                  "CDATA",
		"<mcptt-access-token>SECRET":                                                                         "token>",
		"a=crypto:1 AES_CM_128_HMAC_SHA1_80 inline:SECRET|2^20\r\na=key-mgmt:mikey SECRET\r\nk=clear:SECRET": "|2^20",
		`WWW-Authenticate: Digest ik="SECRET", ck="SECRET"`:                                                  "Digest",
	} {
		masked := string(Mask([]byte(text)))
		require.NotContains(t, masked, "SECRET")
		require.Contains(t, masked, kept)
	}
}

func FuzzMessage(f *testing.F) {
	f.Add([]byte("REGISTER sip:x SIP/2.0\r\nf: <sip:a@x>\r\nAuthorization: Digest a=b,\r\n c\r\n\r\n<access-token>x"))
	f.Fuzz(func(t *testing.T, data []byte) {
		before := string(data)
		parties(data, false)
		require.Len(t, Mask(data), len(data))
		require.Equal(t, before, string(data))
	})
}

type nobody struct{}

func (nobody) User(string) *model.User                 { return nil }
func (nobody) Registration(string) *model.Registration { return nil }

func TestATraceIsBoundedAndLeavesNoTapBehind(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		taps := make(chan Tap, maxTraces+1)
		tracer := NewTracer(nobody{}, func(tap Tap) { taps <- tap })
		_, err := tracer.Pull(&model.TracePull{Id: 1, User: "tel:1"})
		require.NoError(t, err)
		see := <-taps
		see(&model.Flow{}, []byte("INVITE sip:x SIP/2.0\r\nf: anonymous\r\nP-Asserted-Identity: <tel:1>\r\ni: a\r\n\r\n"), false)
		see(&model.Flow{}, []byte("INVITE sip:x SIP/2.0\r\nFrom: <tel:1>\r\nTo: <tel:2>\r\ni: b\r\n\r\n"), true)
		see(&model.Flow{}, []byte("SIP/2.0 200 OK\r\nf: anonymous\r\ni: a\r\n\r\n"), true)
		see(&model.Flow{}, []byte("SIP/2.0 200 OK\r\ni: a\r\n\r\n"+strings.Repeat(" ", maxWaiting)), true)
		caught, err := tracer.Pull(&model.TracePull{Id: 1, User: "tel:1"})
		require.NoError(t, err)
		require.Len(t, caught.Messages, 2, "the asserted caller's request, and its answer")
		require.EqualValues(t, 1, caught.Lost)

		time.Sleep(lease)
		require.Nil(t, <-taps)
		for id := range uint64(maxTraces + 1) {
			_, err = tracer.Pull(&model.TracePull{Id: id, User: "tel:1"})
			require.Equal(t, id == maxTraces, err != nil)
		}
	})
}
