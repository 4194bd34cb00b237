package wire

import (
	"strconv"
	"strings"

	"holdfast/internal/codec/body"
	"holdfast/internal/model"
)

// The names of the MCPTT service, as a URN and as a feature tag, and the code of its warnings.
const (
	ICSI    = "urn:urn-7:3gpp-service.ims.icsi.mcptt"
	ICSITag = `+g.3gpp.icsi-ref="urn%3Aurn-7%3A3gpp-service.ims.icsi.mcptt"`

	MCPTTWarning = 399 // The MCPTT number goes inside the text (TS 24.379 4.4.2).
)

var reasons = map[uint32]string{
	100: "Trying", 180: "Ringing", 181: "Call Is Being Forwarded", 182: "Queued", 183: "Session Progress",
	200: "OK", 202: "Accepted", 300: "Multiple Choices", 380: "Alternative Service",
	400: "Bad Request", 401: "Unauthorized", 403: "Forbidden", 404: "Not Found",
	405: "Method Not Allowed", 407: "Proxy Authentication Required", 408: "Request Timeout",
	412: "Conditional Request Failed", 415: "Unsupported Media Type", 416: "Unsupported URI Scheme",
	420: "Bad Extension", 422: "Session Interval Too Small", 423: "Interval Too Brief",
	480: "Temporarily Unavailable", 481: "Call/Transaction Does Not Exist", 486: "Busy Here",
	487: "Request Terminated", 488: "Not Acceptable Here", 489: "Bad Event", 491: "Request Pending",
	500: "Server Internal Error", 501: "Not Implemented", 503: "Service Unavailable",
	504: "Server Time-out", 505: "Version Not Supported", 513: "Message Too Large", 603: "Decline",
}

// HeaderBuf is part of a message being written. Its methods extend it as append does.
type HeaderBuf []byte

// Add appends a header whose value is the parts, joined.
func (b HeaderBuf) Add(name string, parts ...string) HeaderBuf {
	b = append(append(b, name...), ": "...)
	for _, part := range parts {
		b = append(b, part...)
	}
	return append(b, "\r\n"...)
}

// AddEach appends a header line for each value.
func (b HeaderBuf) AddEach(name string, values []string) HeaderBuf {
	for _, value := range values {
		b = b.Add(name, value)
	}
	return b
}

// AddWarnings appends Warning headers in the name of agent (RFC 3261 20.43).
func (b HeaderBuf) AddWarnings(agent string, warnings ...*model.Warning) HeaderBuf {
	for _, w := range warnings {
		b = b.Add("Warning", Number(w.Code), " ", agent, " ", Quote(w.Text))
	}
	return b
}

// End closes the headers, with no body.
func (b HeaderBuf) End() HeaderBuf { return append(b, "Content-Length: 0\r\n\r\n"...) }

// EndWith closes the headers and appends the content's body.
func (b HeaderBuf) EndWith(content *model.Content) HeaderBuf {
	contentType, data := content.GetVerbatim().GetContentType(), content.GetVerbatim().GetContent()
	if content.GetBody() != nil {
		contentType, data = body.Encode(content.Body)
	}
	if len(data) == 0 {
		return b.End()
	}
	b = b.Add("Content-Type", contentType).Add("Content-Length", strconv.Itoa(len(data)))
	return append(append(b, "\r\n"...), data...)
}

// Echo returns the headers that a response repeats (RFC 3261 8.2.6.2). tag is added to a To that has none.
func Echo(req *model.Message, tag string) HeaderBuf {
	b := make(HeaderBuf, 0, 384).AddEach("Via", req.Via).AddEach("Record-Route", req.RecordRoute).Add("From", req.From)
	if _, tagged := AddressParam(req.To, "tag"); tagged {
		b = b.Add("To", req.To)
	} else {
		b = b.Add("To", req.To, ";tag=", tag)
	}
	return b.Add("Call-ID", req.CallId).Add("CSeq", Number(req.Cseq), " ", req.Method)
}

// Response joins a status line, the echoed headers, a Contact if there is one, and the rest.
func Response(status uint32, reason string, head []byte, contact string, tail []byte) []byte {
	if reason == "" {
		reason = reasons[status]
	}
	b := make(HeaderBuf, 0, 64+len(head)+len(contact)+len(tail))
	b = append(append(b, "SIP/2.0 "+Number(status)+" "+reason+"\r\n"...), head...)
	if contact != "" {
		b = b.Add("Contact", contact)
	}
	return append(b, tail...)
}

// StartRequest starts a request in the dialog (RFC 3261 12.2.1.1).
func StartRequest(d *model.Dialog, method string, cseq uint32, via string) HeaderBuf {
	b := make(HeaderBuf, 0, 512)
	if len(d.Route) > 0 && isStrictRouter(d.Route[0]) {
		b = startStrictlyRouted(b, d, method, via)
	} else {
		b = append(b, method+" "+d.Target+" SIP/2.0\r\n"...)
		b = b.Add("Via", via).Add("Max-Forwards", "70").AddEach("Route", d.Route)
	}
	return b.Add("From", d.Local).Add("To", d.Remote).Add("Call-ID", d.CallId).Add("CSeq", Number(cseq), " ", method)
}

// ViaOf returns our Via. The branch follows from the request, so a new leader writes the same one.
func ViaOf(d *model.Dialog, address, method string, cseq uint32) string {
	return "SIP/2.0/" + d.Flow.Transport() + " " + address +
		";rport;branch=z9hG4bK" + model.FormatID(d.Id) + "." + Number(cseq) + method[:1]
}

// ContactOf returns our Contact: the session identity, at the node that the peer talks to (TS 24.379 6.3.3.2.3.2).
func ContactOf(d *model.Dialog, address string) string {
	if d.Flow.Reliable() {
		address += ";transport=" + strings.ToLower(d.Flow.Transport())
	}
	if d.Session == 0 || d.Flow.GetGateway() != "" {
		return "<sip:" + address + ">"
	}
	return "<" + model.SessionIdentity(d.Session, address) + ">;+g.3gpp.mcptt;" + ICSITag + ";isfocus"
}

// ResourcePriority returns the value of Resource-Priority that stands for a level (RFC 4412).
func ResourcePriority(system *model.System, level model.Level) string {
	switch level {
	case model.Emergency:
		return system.EmergencyPriority
	case model.ImminentPeril:
		return system.ImminentPerilPriority
	default:
		return system.NormalPriority
	}
}

// Number writes a header's numeric value.
func Number(n uint32) string { return strconv.FormatUint(uint64(n), 10) }

// Quote makes any text a quoted string, so that a sender's words cannot leave their header.
func Quote(text string) string {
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
