package sip

import (
	"strconv"
	"strings"

	"holdfast/internal/codec/body"
	"holdfast/internal/model"
)

const (
	icsi    = "urn:urn-7:3gpp-service.ims.icsi.mcptt"
	icsiTag = `+g.3gpp.icsi-ref="urn%3Aurn-7%3A3gpp-service.ims.icsi.mcptt"`

	mcpttWarning = 399 // The MCPTT number goes inside the text (TS 24.379 4.4.2).
)

var reasons = map[uint32]string{
	100: "Trying", 180: "Ringing", 181: "Call Is Being Forwarded", 182: "Queued", 183: "Session Progress",
	200: "OK", 300: "Multiple Choices", 380: "Alternative Service", 400: "Bad Request", 401: "Unauthorized", 403: "Forbidden", 404: "Not Found",
	405: "Method Not Allowed", 407: "Proxy Authentication Required", 408: "Request Timeout",
	412: "Conditional Request Failed", 415: "Unsupported Media Type", 416: "Unsupported URI Scheme",
	420: "Bad Extension", 422: "Session Interval Too Small", 423: "Interval Too Brief",
	480: "Temporarily Unavailable", 481: "Call/Transaction Does Not Exist", 486: "Busy Here",
	487: "Request Terminated", 488: "Not Acceptable Here", 489: "Bad Event", 491: "Request Pending",
	500: "Server Internal Error", 501: "Not Implemented", 503: "Service Unavailable",
	504: "Server Time-out", 505: "Version Not Supported", 513: "Message Too Large", 603: "Decline",
}

// lines is part of a message being written.
type lines []byte

// add appends a header whose value is the parts, joined.
func (l lines) add(name string, parts ...string) lines {
	l = append(append(l, name...), ": "...)
	for _, part := range parts {
		l = append(l, part...)
	}
	return append(l, "\r\n"...)
}

func (l lines) addEach(name string, values []string) lines {
	for _, value := range values {
		l = l.add(name, value)
	}
	return l
}

func (l lines) addWarnings(agent string, warnings ...*model.Warning) lines {
	for _, w := range warnings {
		l = l.add("Warning", number(w.Code), " ", agent, " ", quote(w.Text))
	}
	return l
}

// end closes the headers, with no body.
func (l lines) end() lines { return append(l, "Content-Length: 0\r\n\r\n"...) }

// endWith closes the headers and appends the content's body.
func (l lines) endWith(content *model.Content) lines {
	contentType, data := content.GetVerbatim().GetContentType(), content.GetVerbatim().GetContent()
	if content.GetBody() != nil {
		contentType, data = body.Encode(content.Body)
	}
	if len(data) == 0 {
		return l.end()
	}
	l = l.add("Content-Type", contentType).add("Content-Length", strconv.Itoa(len(data)))
	return append(append(l, "\r\n"...), data...)
}

// echo returns the headers that a response repeats (RFC 3261 8.2.6.2). tag is added to a To that has none.
func echo(req *model.Message, tag string) lines {
	l := make(lines, 0, 384).addEach("Via", req.Via).addEach("Record-Route", req.RecordRoute).add("From", req.From)
	if _, tagged := addressParam(req.To, "tag"); tagged {
		l = l.add("To", req.To)
	} else {
		l = l.add("To", req.To, ";tag=", tag)
	}
	return l.add("Call-ID", req.CallId).add("CSeq", number(req.Cseq), " ", req.Method)
}

// response joins a status line, the echoed headers, a Contact if there is one, and the rest.
func response(status uint32, reason string, head []byte, contact string, tail []byte) []byte {
	if reason == "" {
		reason = reasons[status]
	}
	l := make(lines, 0, 64+len(head)+len(contact)+len(tail))
	l = append(append(l, "SIP/2.0 "+number(status)+" "+reason+"\r\n"...), head...)
	if contact != "" {
		l = l.add("Contact", contact)
	}
	return append(l, tail...)
}

// request starts a request in the dialog (RFC 3261 12.2.1.1).
func request(d *model.Dialog, method string, cseq uint32, via string) lines {
	l := append(make(lines, 0, 512), method+" "+d.Target+" SIP/2.0\r\n"...)
	return l.add("Via", via).add("Max-Forwards", "70").addEach("Route", d.Route).
		add("From", d.Local).add("To", d.Remote).add("Call-ID", d.CallId).add("CSeq", number(cseq), " ", method)
}

// viaOf returns our Via. The branch follows from the request, so a new leader writes the same one.
func viaOf(d *model.Dialog, address, method string, cseq uint32) string {
	return "SIP/2.0/" + d.Flow.Transport() + " " + address + ";rport;branch=z9hG4bK" + model.FormatID(d.Id) + "." + number(cseq) + method[:1]
}

// contactOf returns our Contact: the session identity, at the node that the peer talks to (TS 24.379 6.3.3.2.3.2).
func contactOf(d *model.Dialog, address string) string {
	if d.Flow.Reliable() {
		address += ";transport=" + strings.ToLower(d.Flow.Transport())
	}
	if d.Session == 0 {
		return "<sip:" + address + ">"
	}
	return "<" + model.SessionIdentity(d.Session, address) + ">;+g.3gpp.mcptt;" + icsiTag + ";isfocus"
}

func resourcePriority(system *model.System, level model.Level) string {
	switch level {
	case model.Emergency:
		return system.EmergencyPriority
	case model.ImminentPeril:
		return system.ImminentPerilPriority
	default:
		return system.NormalPriority
	}
}

func number(n uint32) string { return strconv.FormatUint(uint64(n), 10) }

// quote makes any text a quoted string, so that a sender's words cannot leave their header.
func quote(text string) string {
	const longest = 200
	if len(text) > longest {
		text = text[:longest]
	}
	var b strings.Builder
	b.WriteByte('"')
	for _, r := range strings.ToValidUTF8(text, "?") {
		switch {
		case r == '"' || r == '\\':
			b.WriteByte('\\')
		case r < ' ' || r == 0x7f:
			r = ' '
		}
		b.WriteRune(r)
	}
	b.WriteByte('"')
	return b.String()
}
