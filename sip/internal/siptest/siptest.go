// Package siptest has what the tests of package sip and of its parts share: messages, and the far ends of sockets.
package siptest

import (
	"fmt"
	"strings"

	"holdfast/internal/model"
	"holdfast/sip/internal/wire"
)

// A Content-Type header, and a body for it.
const (
	SDPType = "Content-Type: application/sdp"
	SDP     = "v=0\r\no=- 1 1 IN IP4 127.0.0.7\r\ns=-\r\nc=IN IP4 127.0.0.7\r\nt=0 0\r\nm=audio 4000 RTP/AVP 0\r\n"
)

// Composer writes the requests of one client, each with the next CSeq.
type Composer struct{ CSeq int }

// Compose returns a request whose start is a method and a URI. The given headers replace the usual ones of the same name.
func (c *Composer) Compose(start, content string, headers ...string) string {
	c.CSeq++
	method, _, _ := strings.Cut(start, " ")
	text := start + " SIP/2.0\r\n"
	for _, usual := range []string{
		"Via: SIP/2.0/UDP 127.0.0.7;branch=z9hG4bK1", "From: <sip:+100@ims>;tag=a", "To: <sip:+100@ims>", "Call-ID: c",
		fmt.Sprint("CSeq: ", c.CSeq, " ", method), "Contact: <sip:ann@127.0.0.7>",
	} {
		if name, _, _ := strings.Cut(usual, " "); !strings.Contains("\n"+strings.Join(headers, "\n"), "\n"+name) {
			text += usual + "\r\n"
		}
	}
	for _, header := range headers {
		text += header + "\r\n"
	}
	return text + "\r\n" + content
}

// Framed is Compose for a connection, which needs a Content-Length.
func (c *Composer) Framed(start, content string, headers ...string) string {
	return c.Compose(start, content, append(headers, fmt.Sprint("Content-Length: ", len(content)))...)
}

// Leg is the leg of the requests that Request returns.
const Leg uint64 = 9

// Request returns a request without a body, as a shard of the system x sends it along a flow.
func Request(method string, cseq uint32, flow *model.Flow) *model.Outbound {
	d := &model.Dialog{
		Id: Leg, CallId: "c", Target: "sip:mcptt@x", Local: "<sip:ann@x>;tag=" + model.FormatID(Leg), Remote: "<sip:bob@x>", Flow: flow,
	}
	return &model.Outbound{Flow: flow, Data: wire.StartRequest(d, method, cseq, wire.ViaOf(d, "h", method, cseq)).End()}
}
