package sip

import (
	"strings"
	"testing"

	"holdfast/sip/internal/siptest"
	"holdfast/sip/internal/wire"

	"github.com/stretchr/testify/require"
)

// A case of our own for each kind of message in RFC 4475, by its section there. Each changes one tidy request from a core.
func TestTheKindsOfRFC4475(t *testing.T) {
	const (
		forwarded, dropped = 0, -1
		start              = "INVITE sip:mcptt@x SIP/2.0"
		via                = "Via: SIP/2.0/UDP 127.0.5.1;branch=z9hG4bK7"
		to                 = "To: <sip:mcptt@x>"
		from               = "From: <sip:bob@x>;tag=f"
		contact            = "Contact: <sip:bob@127.0.5.1>"
		hops               = "Max-Forwards: 70"
	)
	tidy := strings.Join([]string{start, via, hops, to, from, "Call-ID: id", "CSeq: 4 INVITE", contact,
		"P-Asserted-Identity: <sip:bob@x>", siptest.SDPType, "", siptest.SDP}, "\r\n")
	method := func(name string) []string { return []string{"INVITE", name} }
	registering := func(more ...string) []string {
		return append(more, start, "REGISTER sip:x SIP/2.0", "4 INVITE", "4 REGISTER", to, "To: <sip:bob@x>")
	}
	answering := func(conn2 string) []string { return []string{start, conn2, "tag=f", "tag=0000000000000009"} }
	for _, c := range []struct {
		kind  string
		edits []string
		want  int
	}{
		{"3.1.1.1 blanks and folds", []string{via, "v : SIP / 2.0\r\n / UDP\r\n\t127.0.5.1 ; branch = z9hG4bK7", from,
			"FROM  : \"B \\\\\\\" ob\"   <sip:bob@x>\r\n ;\r\n TAG = f", to, "To :\r\n sip:mcptt@x"}, forwarded},
		{"3.1.1.2 every token character", method("a.b!c%d*e_f+g`h'i~j-"), 405},
		{"3.1.1.2 every word character",
			[]string{"Call-ID: id", `Call-ID: (a)<b>:c\"/[d]?{e}@'~`, from, "From: a~b`c <sip:bob@x>;n'a.me=\"värde\";tag=~f"}, forwarded},
		{"3.1.1.3 escapes", []string{"sip:mcptt@x SIP", "sip:%6Dcptt@x SIP", "<sip:bob@x>", "<sip:b%6fb@x>"}, forwarded},
		{"3.1.1.4 escaped nulls", registering(contact, "Contact: <sip:%00@h>, <sip:%00%00@h>"), 200},
		{"3.1.1.5 a % that is no escape", method("INV%49TE"), 405},
		{"3.1.1.6 no blank before <", []string{from, "From: Bob<sip:bob@x>;tag=f"}, forwarded},
		{"3.1.1.7 long values", []string{"tag=f", "tag=" + strings.Repeat("f", 600), via, strings.Repeat(via+"\r\n", 40) + via}, forwarded},
		{"3.1.1.8 a second request in the datagram", []string{siptest.SDPType + "\r\n\r\n" + siptest.SDP, "l: 0\r\n\r\n" + tidy}, forwarded},
		{"3.1.1.9 a semicolon in the user", []string{"<sip:bob@127", "<sip:bob;a=b%40c@127"}, forwarded},
		{"3.1.1.10 unknown transports", []string{via, via + "\r\nVia: SIP/2.0/SCTP a;branch=z9hG4bK8, SIP/2.0/PIGEON b;branch=z9hG4bK9"},
			forwarded},
		{"3.1.1.11 a binary part", []string{"sip:mcptt@x SIP", "sip:mcptt@x;a SIP", siptest.SDPType + "\r\n\r\n",
			"c: multipart/mixed;boundary=b\r\n\r\n--b\r\nContent-Type: application/octet-stream\r\n\r\n\x00\xff\r\r\n--b\r\n" +
				siptest.SDPType + "\r\n\r\n", "RTP/AVP 0\r\n", "RTP/AVP 0\r\n\r\n--b--"}, forwarded},
		{"3.1.1.12 an unusual reason", answering("SIP/2.0 200 = 10² × 2, förstås"), forwarded},
		{"3.1.1.13 no reason", answering("SIP/2.0 180 "), forwarded},

		{"3.1.2.1 empty parameters", []string{via, "Via: ;;,;", contact, "Contact: <>;;"}, 400},
		{"3.1.2.2 a length past the end", []string{hops, "Content-Length: 4000"}, 400},
		{"3.1.2.3 a negative length", []string{hops, "Content-Length: -1"}, 400},
		{"3.1.2.4 huge numbers in a request", []string{"CSeq: 4", "CSeq: 99999999999999999999999"}, 400},
		{"3.1.2.5 huge numbers in a response", append(answering("SIP/2.0 503 Later"), "CSeq: 4", "CSeq: 99999999999999999999999"), dropped},
		{"3.1.2.6 an open quote", []string{to, `To: "Service <sip:mcptt@x>`}, 400},
		{"3.1.2.7 a Request-URI in brackets", []string{"sip:mcptt@x SIP", "<sip:mcptt@x> SIP"}, 400},
		{"3.1.2.8 a blank in the Request-URI", []string{"@x SIP", "@x; lr SIP"}, 400},
		{"3.1.2.9 two blanks in the start line", []string{start, "INVITE  sip:mcptt@x  SIP/2.0"}, 400},
		{"3.1.2.10 blanks after it", []string{start, start + "  "}, 400},
		{"3.1.2.11 headers in the Request-URI, which we ignore", []string{"@x SIP", "@x?Route=%3Csip:y%3E SIP"}, forwarded},
		{"3.1.2.12 a local Date, which we do not read", []string{hops, "Date: Mon, 03 Mar 2025 10:00:00 CET"}, forwarded},
		{"3.1.2.13 headers without brackets", registering(contact, "Contact: sip:bob@h?Route=%3Csip:y%3E"), 200},
		{"3.1.2.14 blanks inside the brackets", []string{to, "To: < sip:mcptt@x >"}, forwarded},
		{"3.1.2.15 a bare comma in a name", []string{from, "From: Builder, Bob <sip:bob@x>;tag=f"}, forwarded},
		{"3.1.2.16 another version", []string{start, "INVITE sip:mcptt@x SIP/4.1"}, 505},
		{"3.1.2.17 CSeq of another method", []string{"4 INVITE", "4 OPTIONS"}, 400},
		{"3.1.2.18 and the method unknown", []string{start, "LEAP sip:mcptt@x SIP/2.0"}, 400},
		{"3.1.2.19 a huge status", answering("SIP/2.0 4294967496 OK"), dropped},

		{"3.2.1 a branch with only its cookie", []string{"z9hG4bK7", "z9hG4bK"}, forwarded},

		{"3.3.1 required headers missing", []string{to + "\r\n", "", "Call-ID: id\r\n", ""}, 400},
		{"3.3.2 an unknown scheme", []string{"sip:mcptt@x SIP", "pigeon:loft SIP"}, 416},
		{"3.3.3 an odd scheme", []string{"sip:mcptt@x SIP", "x.y+z://h:1/p SIP"}, 416},
		{"3.3.4 unknown schemes in headers", registering(to, "To: <urn:book:1>"), 400},
		{"3.3.5 unknown extensions", []string{hops, "Require: levitation\r\nProxy-Require: telepathy"}, 420},
		{"3.3.6 an unknown Content-Type, which the call refuses", []string{siptest.SDPType, "Content-Type: application/x-other"}, forwarded},
		{"3.3.7 unknown credentials", registering("P-Asserted-Identity: <sip:bob@x>", "Authorization: Handshake firm=yes"), 401},
		{"3.3.8 single headers twice", []string{hops, "CSeq: 5 INVITE\r\nCall-ID: other"}, 400},
		{"3.3.9 two lengths", []string{hops, "l: 2\r\nContent-Length: 3"}, 400},
		{"3.3.10 a response with a broadcast Via", append(answering("SIP/2.0 200 OK")[:2], via, via+"\r\nVia: SIP/2.0/UDP 255.255.255.255"),
			dropped},
		{"3.3.11 no hops left, which is no matter to an end", []string{hops, "Max-Forwards: 0"}, forwarded},
		{"3.3.12 a Contact's parameter", registering(contact, "Contact: sip:bob@h;odd"), 200},
		{"3.3.13 a URI's parameter", registering(contact, "Contact: <sip:bob@h;odd>"), 200},
		{"3.3.14 an escaped header in a Contact", registering(contact, "Contact: <sip:bob@h?Route=%3Csip:y%3E>"), 200},
		{"3.3.15 an Accept without SDP, which must not cost a call that offers it", []string{hops, "Accept: text/x-other"}, forwarded},

		{"3.4.1 the syntax of RFC 2543", []string{";branch=z9hG4bK7", "", ";tag=f", "", hops + "\r\n", ""}, forwarded},
	} {
		t.Run(c.kind, func(t *testing.T) {
			b := newHarness(t)
			b.flow.Remote = "127.0.5.1:5060"
			text := strings.NewReplacer(c.edits...).Replace(tidy)
			require.NotEqual(t, tidy, text)
			b.receive([]byte(text), b.flow.CloneVT())
			b.workers.Wait()
			got := dropped
			if len(b.answers) > 0 {
				status, _ := wire.LeadingNumber(string(<-b.answers)[8:11])
				got = int(status)
			} else if len(b.forwarded) == 1 {
				got = forwarded
			}
			require.Equal(t, c.want, got)
			require.Equal(t, c.want == 200, b.writes > 0)
		})
	}
}
