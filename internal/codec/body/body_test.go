package body

import (
	"bytes"
	"encoding/base64"
	"io"
	"mime"
	"mime/multipart"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
	"google.golang.org/protobuf/proto"
	"pgregory.net/rapid"

	"holdfast/internal/model"
)

const (
	tidyType = "multipart/mixed;boundary=-mcptt-part"
	tidySDP  = "v=0\r\no=- 0 0 IN IP4 192.0.2.4\r\ns=-\r\nc=IN IP4 192.0.2.4\r\nt=0 0\r\n" +
		"m=audio 5004 RTP/AVP 0\r\ni=speech\r\na=rtpmap:0 PCMU/8000\r\na=sendrecv\r\n"
	emergency = `<emergency-ind type="Normal"><mcpttBoolean>true</mcpttBoolean></emergency-ind>`
	noAlert   = `<alert-ind type="Normal"><mcpttBoolean>false</mcpttBoolean></alert-ind>`
	tidyInfo  = xmlDeclaration + `<mcpttinfo xmlns="urn:3gpp:ns:mcpttInfo:1.0"><mcptt-Params><session-type>private</session-type>` +
		`<mcptt-calling-user-id type="Normal"><mcpttURI>sip:r&amp;d@Example.org</mcpttURI></mcptt-calling-user-id>` +
		emergency + noAlert + `</mcptt-Params></mcpttinfo>`
	entry    = `<entry uri="sip:kim@example.org"/>`
	tidyList = xmlDeclaration + `<resource-lists xmlns="urn:ietf:params:xml:ns:resource-lists"><list>` + entry + `</list></resource-lists>`
	tidy     = "---mcptt-part\r\nContent-Type: application/sdp\r\n\r\n" + tidySDP +
		"\r\n---mcptt-part\r\nContent-Type: application/vnd.3gpp.mcptt-info+xml\r\n\r\n" + tidyInfo +
		"\r\n---mcptt-part\r\nContent-Type: application/resource-lists+xml\r\nContent-Disposition: recipient-list\r\n\r\n" + tidyList +
		"\r\n---mcptt-part--\r\n"
)

func tidyBody() *model.Body {
	return &model.Body{
		Media: &model.Media{Layout: []string{"audio"}, Audio: &model.Audio{
			Address: "192.0.2.4", Port: 5004, Profile: "RTP/AVP", Formats: []*model.Format{{Name: "PCMU", ClockRate: 8000}}}},
		Info:       &model.Info{SessionType: "private", CallingUser: "sip:r&d@Example.org", Emergency: model.True, Alert: model.False},
		Recipients: &model.ResourceList{Uris: []string{"sip:kim@example.org"}},
	}
}

// edited is tidy with pairs of old and new text replaced.
func edited(pairs ...string) string { return strings.NewReplacer(pairs...).Replace(tidy) }

func requireDecodes(t require.TestingT, want *model.Body, contentType, data string) {
	got, err := Decode(contentType, []byte(data))
	require.NoError(t, err)
	require.True(t, proto.Equal(want, got), "want %v\n got %v", want, got)
}

func TestEncodeAndDecode(t *testing.T) {
	for name, c := range map[string]struct {
		body              *model.Body
		contentType, data string
	}{
		"empty":     {&model.Body{}, "", ""},
		"bare SDP":  {&model.Body{Media: tidyBody().Media}, "application/sdp", tidySDP},
		"bare Info": {&model.Body{Info: tidyBody().Info}, infoFormat.contentType, tidyInfo},
		"unknown":   {&model.Body{Others: []*model.Part{{ContentType: "Text/Plain; x=y", Content: []byte("hi")}}}, "Text/Plain; x=y", "hi"},
		"multipart": {tidyBody(), tidyType, tidy},
	} {
		t.Run(name, func(t *testing.T) {
			contentType, data := Encode(c.body)
			require.Equal(t, c.contentType, contentType)
			require.Equal(t, c.data, string(data))
			requireDecodes(t, c.body, c.contentType, c.data)
		})
	}
}

func TestUntidyFormsReadTheSame(t *testing.T) {
	for name, data := range map[string]string{
		"LF line ends":          edited("\r\n", "\n"),
		"preamble and epilogue": "Read on.\r\n---mcptt-partly\r\n" + tidy + "The end.",
		"blanks after boundary": edited("---mcptt-part\r", "---mcptt-part \t\r"),
		"last boundary is open": edited("---mcptt-part--", "---mcptt-part"),
		"header case":           edited("Content-Type: application/sdp", "content-type :Application / SDP;charset=utf-8"),
		"compact and folded":    edited("Content-Type: ", "Content-ID:\r\n <a@b>\r\nc:\r\n\t"),
		"base64": edited("\r\n"+tidySDP,
			"Content-Transfer-Encoding: BASE64\r\n\r\n"+base64.StdEncoding.EncodeToString([]byte(tidySDP))),
		"nested": edited("application/sdp", "multipart/related;boundary=in\r\n\r\n--in\r\nc: application/sdp", "sendrecv",
			"sendrecv\r\n--in--"),
		"byte-order mark":     edited("<?xml", "\ufeff<?xml"),
		"no declaration":      edited(xmlDeclaration, ""),
		"lower-case UTF-8":    edited("UTF-8", "utf-8"),
		"ASCII":               edited("UTF-8", "US-ASCII"),
		"no namespace":        edited(` xmlns="urn:3gpp:ns:mcpttInfo:1.0"`, ""),
		"prefixes":            edited("<?", "<?", "</", "</p:", "<", "<p:", "xmlns=", "xmlns:p="),
		"indented":            edited("><", ">\r\n  <", ">true<", "> true <"),
		"digits as booleans":  edited(">true<", ">1<", ">false<", ">0<"),
		"value case":          edited(">true<", ">TRUE<", "private", "Private"),
		"bare values":         edited("<mcpttURI>", "", "</mcpttURI>", "", "<mcpttBoolean>", "", "</mcpttBoolean>", ""),
		"reordered, repeated": edited(emergency, noAlert+emergency+"<emergency-ind>0</emergency-ind>"),
		"unknown elements":    edited(noAlert, noAlert+"<anyExt><alert-ind>1</alert-ind></anyExt><x/>", "<mcpttURI>", "<x>y</x><mcpttURI>"),
		"comments and CDATA":  edited("r&amp;d", "<![CDATA[r&]]><!-- x -->d"),
		"nested lists": edited(entry,
			`<list><entry uri=" sip:kim@example.org" c:copyControl="to"><display-name>Kim</display-name></entry></list>`),
	} {
		t.Run(name, func(t *testing.T) { requireDecodes(t, tidyBody(), tidyType, data) })
	}
	requireDecodes(t, tidyBody(), `Multipart/Mixed ; x="a;boundary=b"; flag; BOUNDARY = "-mcptt-part"`, tidy)
}

func TestLatin1(t *testing.T) {
	want := tidyBody()
	want.Recipients.Uris[0] = "sip:zoë@example.org"
	requireDecodes(t, want, tidyType, edited("UTF-8", "iso-8859-1", "kim", "zo\xeb"))
}

func TestDecodeNamesTheCause(t *testing.T) {
	nested := func(boundary string) string {
		return "--" + boundary + "\nc: multipart/mixed;boundary=" + boundary + "x\n\n"
	}
	for _, c := range []struct{ contentType, data, want string }{
		{"", tidy, "no Content-Type"},
		{"text/\xff", tidy, "not printable ASCII"},
		{"text/plain", strings.Repeat("x", maxSize+1), "larger than 65536 bytes"},
		{"multipart/mixed", tidy, "has no boundary"},
		{"multipart/mixed;boundary=other", tidy, "does not contain its boundary"},
		{"multipart/mixed;boundary=b", nested("b") + nested("bx") + nested("bxx") + "--bxx--\n--bx--\n--b--", "nested more than 3 deep"},
		{tidyType, edited("---mcptt-part--", ""), "no closing boundary"},
		{tidyType, strings.Repeat("---mcptt-part\r\n\r\nx\r\n", maxParts) + tidy, "more than 16 MIME parts"},
		{tidyType, edited("sdp\r\n", "sdp\r\n"+strings.Repeat("X: y\r\n", maxPartHeaders)), "more than 32 header lines"},
		{tidyType, edited("sdp\r\n\r\n", "sdp\r\n"), "no empty line after its headers"},
		{tidyType, edited("sdp\r\n", "sdp\r\nContent-Transfer-Encoding: base64\r\n"), "faulty base64"},
		{tidyType, edited("sdp\r\n", "sdp\r\nContent-Transfer-Encoding: \"x\"\r\n"), "Encoding ?x? is not supported"},
		{tidyType, edited("resource-lists+xml", "sdp"), "more than one SDP part"},
		{tidyType, edited("5004", "x"), "SDP line 6"},
		{tidyType, edited("<mcpttinfo ", `<!DOCTYPE a [<!ENTITY b "c">]><mcpttinfo `), "DOCTYPE"},
		{tidyType, edited("UTF-8", "UTF-16"), "encoding is not UTF-8"},
		{tidyType, edited("&amp;", "&"), "MCPTT Info: XML line 2: invalid character entity"},
		{tidyType, edited("private", "\xff"), "invalid UTF-8"},
		{tidyType, edited("</mcpttinfo>", ""), "ends before its root"},
		{tidyType, edited("</session-type>", "</session>"), "end tag session does not match"},
		{tidyType, edited("</mcpttinfo>", "</mcpttinfo><more/>"), "outside its root"},
		{tidyType, edited("mcpttinfo", "presence"), "root is presence, not mcpttinfo"},
		{tidyType, edited(noAlert, strings.Repeat("<a>", maxXMLDepth)), "nested more than 16 deep"},
		{tidyType, edited(noAlert, strings.Repeat("<a/>", maxXMLElements)), "more than 2048 elements"},
		{tidyType, edited("Normal", "Encrypted"), "mcptt-calling-user-id is encrypted"},
		{tidyType, edited(">true<", ">maybe<"), "emergency-ind is neither true nor false"},
		{tidyType, edited("private", strings.Repeat("x", maxInfoValue+1)), "session-type is longer than 1024 bytes"},
		{tidyType, edited(entry, "<entry/>"), "an entry has no uri"},
		{tidyType, edited("kim", strings.Repeat("x", maxRecipientURI)), "longer than 8192 bytes"},
		{tidyType, edited(entry, strings.Repeat(entry, maxRecipients+1)), "more than 256 entries"},
	} {
		_, err := Decode(c.contentType, []byte(c.data))
		require.ErrorContains(t, err, c.want)
	}
}

func TestContentCannotForgeABoundary(t *testing.T) {
	b := tidyBody()
	b.Others = []*model.Part{{ContentType: "text/plain", Content: []byte(tidy)}}
	contentType, data := Encode(b)
	requireDecodes(t, b, contentType, string(data))

	_, parameters, err := mime.ParseMediaType(contentType)
	require.NoError(t, err)
	parts := multipart.NewReader(bytes.NewReader(data), parameters["boundary"])
	for _, want := range []string{tidySDP, tidyInfo, tidyList, tidy} {
		p, err := parts.NextPart()
		require.NoError(t, err)
		got, err := io.ReadAll(p)
		require.NoError(t, err)
		require.Equal(t, want, string(got))
	}
}

func TestRoundTrip(t *testing.T) {
	text := rapid.StringMatching(`[a-z<&"]([ -~\té€\r\n]{0,30}[a-z>'])?`)
	rapid.Check(t, func(t *rapid.T) {
		b := &model.Body{Info: &model.Info{}}
		for _, p := range infoParams(b.Info) {
			if p.text != nil {
				*p.text = rapid.OneOf(rapid.Just(""), text).Draw(t, p.name)
			} else {
				*p.indication = model.Indication(rapid.Int32Range(0, 2).Draw(t, p.name))
			}
		}
		b.Info.SessionType = strings.ToLower(b.Info.SessionType)
		if uris := rapid.SliceOfN(text, 0, 3).Draw(t, "recipients"); len(uris) > 0 {
			b.Recipients = &model.ResourceList{Uris: uris}
		}
		for _, content := range rapid.SliceOfN(rapid.StringMatching(`(\r|\n|--|-mcptt-part|.)*`), 0, 3).Draw(t, "others") {
			b.Others = append(b.Others, &model.Part{ContentType: "text/plain", Content: []byte(content)})
		}
		contentType, data := Encode(b)
		requireDecodes(t, b, contentType, string(data))
	})
}

func FuzzDecode(f *testing.F) {
	f.Add(tidyType, []byte(tidy))
	f.Add(infoFormat.contentType, []byte(tidyInfo))
	f.Add(resourceListFormat.contentType, []byte(tidyList))
	f.Add(dataInfoFormat.contentType, []byte(tidyDataInfo))
	f.Fuzz(func(t *testing.T, contentType string, data []byte) {
		b, err := Decode(contentType, data)
		if err != nil {
			require.Regexp(t, `^[ !#-\[\]-~]{1,140}$`, err.Error(), "fit for a Warning header")
			return
		}
		_, err = proto.Marshal(b)
		require.NoError(t, err, "every string is UTF-8")
		_, _ = Encode(b)
	})
}

func BenchmarkDecode(b *testing.B) {
	b.ReportAllocs()
	for data := []byte(tidy); b.Loop(); {
		_, _ = Decode(tidyType, data)
	}
}

func BenchmarkEncode(b *testing.B) {
	b.ReportAllocs()
	for body := tidyBody(); b.Loop(); {
		Encode(body)
	}
}
