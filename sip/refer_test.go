package sip

import (
	"net/url"
	"testing"

	"github.com/stretchr/testify/require"

	"holdfast/internal/model"
)

const asserted = "P-Asserted-Identity: <sip:+100@ims>"

func referTo(b *harness, entries ...string) string {
	list := "<resource-lists><list>"
	for _, entry := range entries {
		list += `<entry uri="` + entry + `"/>`
	}
	return b.Compose("REFER sip:pre-established@x", list+"</list></resource-lists>", asserted,
		"Refer-To: <cid:1@x>", "Require: multiple-refer", "Content-Type: application/resource-lists+xml")
}

var embeddedInfo = "Content-Type=application/vnd.3gpp.mcptt-info+xml&amp;BODY=" +
	url.PathEscape("<mcpttinfo><mcptt-Params><session-type>private</session-type><emergency-ind>1</emergency-ind></mcptt-Params></mcpttinfo>")

func TestAReferIsReadAsTheRequestThatItAsksFor(t *testing.T) {
	b := newHarness(t)
	b.flow.Remote = "127.0.5.1:5060"
	read := func(text string) *model.Message {
		t.Helper()
		require.Nil(t, b.put(text))
		return b.lastForwarded()
	}
	msg := read(referTo(b, "sip:bob@X?answer-mode=Auto&amp;Resource-Priority=mcpttp.15&amp;"+embeddedInfo, "sip:cy@x?body=other"))
	require.Equal(t, []string{"sip:bob@x", "sip:cy@x"}, msg.Body.Recipients.Uris)
	require.Equal(t, []any{model.Private, model.True, model.Commencement_AUTOMATIC, model.Emergency},
		[]any{msg.Body.Info.SessionType, msg.Body.Info.Emergency, msg.Commencement, msg.GetPriority()})

	msg = read(b.Compose("REFER sip:pre-established@x", "", asserted, `r: "Fire" <sip:fire@x>`))
	require.Equal(t, []string{"sip:fire@x"}, msg.Body.Recipients.Uris)

	msg = read(b.Compose("REFER "+model.SessionIdentity(5, "x"), "", asserted, "Refer-To: <"+model.SessionIdentity(7, "x")+";Method=bye>"))
	require.Equal(t, []any{uint64(5), uint64(7), true}, []any{msg.Session, msg.ReferredSession, msg.Leaves})

	for text, status := range map[string]int{
		b.Compose("REFER sip:pre-established@x", "", asserted):                                         400,
		b.Compose("REFER sip:pre-established@x", "", asserted, "Refer-To: <sip:bob@x;method=MESSAGE>"): 403,
		b.Compose("REFER sip:pre-established@x", "", asserted, "Refer-To: <>"):                         400,
		referTo(b, "sip:bob@x", "?Answer-Mode=Auto"):                                                   400,
		referTo(b, "sip:bob@x?body=%zz"):                                                               400,
		referTo(b, "sip:bob@x?Content-Type=application/sdp&amp;body=x"):                                400,
	} {
		require.Equal(t, status, b.put(text).StatusCode, text)
	}
}

func TestAnAccessTokenGoesNoFurtherThanTheEdge(t *testing.T) {
	const info = "<mcpttinfo><mcptt-Params><mcptt-access-token>sesame</mcptt-access-token></mcptt-Params></mcpttinfo>"
	b := newHarness(t)
	b.flow.Remote = "127.0.5.1:5060"
	for _, text := range []string{
		b.Compose("INVITE sip:mcptt@x", info, asserted, infoType),
		b.Compose("MESSAGE sip:mcptt@x", info, asserted, infoType),
		b.Compose("BYE sip:s", info, infoType, "To: <sip:a@b>;tag="+model.FormatID(1)),
		referTo(b, "sip:bob@x?Content-Type=application/vnd.3gpp.mcptt-info+xml&amp;body="+url.PathEscape(info)),
	} {
		b.forwarded = nil
		require.Nil(t, b.put(text))
		require.NotNil(t, b.lastForwarded().Body.Info)
		require.NotContains(t, b.lastForwarded().String(), "sesame", text)
	}
}
