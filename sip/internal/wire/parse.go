package wire

import (
	"bytes"
	"cmp"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"net/netip"
	"net/url"
	"slices"
	"strconv"
	"strings"

	sipgo "github.com/emiago/sipgo/sip"

	"holdfast/internal/model"
)

// parser leaves every header as text, because we repeat most of them in the response and interpret only a few.
var parser = sipgo.NewParser(sipgo.WithHeadersParsers(map[string]sipgo.HeaderParser{}))

// longNames expands the compact forms of RFC 3261 7.3.3, RFC 4028 and RFC 6665.
var longNames = map[string]string{
	"v": "via", "f": "from", "t": "to", "i": "call-id", "m": "contact", "l": "content-length",
	"c": "content-type", "e": "content-encoding", "k": "supported", "x": "session-expires", "o": "event", "r": "refer-to",
}

// Parsed is a message that has been read: the Message, which goes on to a shard, and what only the edge needs.
type Parsed struct {
	*model.Message
	RequestURI  sipgo.Uri
	Headers     []Header
	RawBody     []byte // It shares the memory of the data that was parsed.
	InDialog    bool   // The header that would hold our tag has a tag, whether or not we chose it.
	AccessToken string // From the Info body, once ReadBody has run.
}

// Header is one header line. Its name is the long form, in lower case.
type Header struct{ Name, Value string }

// Parse reads one whole message, apart from its body. With an error, it
// still returns the message if enough of it could be read to answer it.
func Parse(data []byte, flow *model.Flow) (*Parsed, *StatusError) {
	p := &Parsed{}
	err := p.Parse(data, flow)
	if p.Message == nil {
		return nil, err
	}
	return p, err
}

// Parse is the function Parse, for a caller that has its own Parsed. Where the function returns nil, this leaves Message nil.
func (p *Parsed) Parse(data []byte, flow *model.Flow) *StatusError {
	data = bytes.TrimLeft(data, "\r\n")
	parsed, length, syntaxErr := parser.ParseHeaders(data, false)
	msg := &model.Message{Flow: flow}
	var headers []sipgo.Header
	var version string
	switch m := parsed.(type) {
	case *sipgo.Request:
		msg.Method, p.RequestURI = string(m.Method), m.Recipient
		headers, version = m.Headers(), m.SipVersion
	case *sipgo.Response:
		if m.StatusCode < 100 || m.StatusCode > 699 {
			return BadRequest("the status code is out of range")
		}
		msg.Status, msg.Reason = uint32(m.StatusCode), cutReason(m.Reason)
		headers, version = m.Headers(), m.SipVersion
	default:
		return p.parseMalformedStart(data, flow)
	}
	if len(msg.Method) > maxMethod {
		return BadRequest("the method is longer than %d bytes", maxMethod)
	}

	// Each step runs even after an error, because the response that reports it needs the Via, From and To.
	p.Message = msg
	headerErr := p.takeHeaders(headers)
	listErr := p.limitLists()
	identifierErr := p.readIdentifiers()
	switch {
	case len(p.Via) == 0 || hasControl(p.Method) || hasControl(p.Reason):
		p.Message = nil
		return BadRequest("no Via, or a control character in the start line")
	case syntaxErr != nil:
		return BadRequest("the headers cannot be read: %v", syntaxErr)
	case headerErr != nil || listErr != nil:
		return cmp.Or(headerErr, listErr)
	case !strings.EqualFold(version, "SIP/2.0"):
		return &StatusError{Status: 505, Cause: "only SIP/2.0 is served"}
	case identifierErr != nil:
		return identifierErr
	}
	if err := p.takeBody(data[length:]); err != nil {
		return err
	}
	return p.readCapabilities()
}

// parseMalformedStart reads a request whose first line is malformed, only so that
// the sender can be told (RFC 4475 3.1.2.7 to 3.1.2.10, 3.3.3).
func (p *Parsed) parseMalformedStart(data []byte, flow *model.Flow) *StatusError {
	line, rest, _ := bytes.Cut(data, []byte("\r\n"))
	words := strings.Fields(string(line))
	if len(words) < 3 || !IsAllowed(words[0]) || words[len(words)-1] != "SIP/2.0" {
		return BadRequest("no SIP start line")
	}
	_ = p.Parse(append([]byte(words[0]+" sip:x SIP/2.0\r\n"), rest...), flow) // The error in the first line is the one to report.
	if target, err := url.Parse(words[1]); err == nil && !slices.Contains([]string{"", "sip", "sips", "tel"}, target.Scheme) {
		return &StatusError{Status: 416}
	}
	return BadRequest("the request line is not a method, a URI and SIP/2.0, with one blank between each")
}

// cutReason returns a reason phrase of at most maxReason bytes. It only explains the status, so to cut it loses nothing that matters.
func cutReason(reason string) string {
	if len(reason) <= maxReason {
		return reason
	}
	return strings.ToValidUTF8(reason[:maxReason], "")
}

func (p *Parsed) takeHeaders(headers []sipgo.Header) (err *StatusError) {
	if len(headers) > maxHeaders {
		headers, err = headers[:maxHeaders], BadRequest("more than %d headers", maxHeaders)
	}
	p.Headers = make([]Header, 0, len(headers))
	for _, h := range headers {
		name, value := sipgo.HeaderToLower(h.Name()), h.Value()
		if long, compact := longNames[name]; compact {
			name = long
		}
		switch {
		case len(value) > maxHeader:
			err = BadRequest("%s is longer than %d bytes", h.Name(), maxHeader)
		case hasControl(value):
			err = BadRequest("%s holds a control character", h.Name())
		default:
			p.Headers = append(p.Headers, Header{name, value})
		}
	}
	return err
}

// Header returns the first header of that name, or "".
func (p *Parsed) Header(name string) string {
	for _, h := range p.Headers {
		if h.Name == name {
			return h.Value
		}
	}
	return ""
}

// HeaderList returns the comma-separated values of all headers of that name.
func (p *Parsed) HeaderList(name string) (values []string) {
	for _, h := range p.Headers {
		if h.Name == name {
			for value := range Split(h.Value, ',') {
				values = append(values, value)
			}
		}
	}
	return values
}

// HasToken reports whether any header of that name lists the token.
func (p *Parsed) HasToken(name, token string) bool {
	for _, h := range p.Headers {
		if h.Name == name && hasToken(h.Value, token) {
			return true
		}
	}
	return false
}

// readIdentifiers reads what places a message in its transaction and dialog (RFC 3261 8.1.1).
func (p *Parsed) readIdentifiers() *StatusError {
	p.Via, p.RecordRoute = p.HeaderList("via"), p.HeaderList("record-route")
	p.From, p.To, p.CallId = p.Header("from"), p.Header("to"), p.Header("call-id")
	method, cseqErr := p.readCSeq()
	if len(p.Via) > 0 && p.Status == 0 {
		p.Via[0] = stampVia(p.Via[0], p.Flow)
	}
	for _, name := range [...]string{"From", "To", "Call-ID", "CSeq"} {
		if n := p.countHeaders(sipgo.HeaderToLower(name)); n != 1 {
			return BadRequest("a message needs one %s header, and this has %d", name, n)
		}
	}
	switch {
	case cseqErr != nil:
		return BadRequest("CSeq %v", cseqErr)
	case p.Status != 0:
		p.Method = method
	case method != p.Method:
		return BadRequest("CSeq names %s in a %s request", method, p.Method)
	}
	if !validAddress(p.From) || !validAddress(p.To) {
		return BadRequest("From or To is no valid address")
	}

	ours, theirs := p.To, p.From
	if p.Status != 0 {
		ours, theirs = theirs, ours
	}
	var tag string
	tag, p.InDialog = AddressParam(ours, "tag")
	p.Leg = model.ParseID(tag)
	p.RemoteTag, _ = AddressParam(theirs, "tag")
	if p.Status == 0 {
		p.Transaction = p.transactionID(tag)
	}
	return nil
}

func (p *Parsed) countHeaders(name string) (n int) {
	for _, h := range p.Headers {
		if h.Name == name && h.Value != "" {
			n++
		}
	}
	return n
}

func (p *Parsed) readCSeq() (method string, err error) {
	fields := strings.Fields(p.Header("cseq"))
	if len(fields) != 2 {
		return "", errors.New("is not a number and a method")
	}
	n, err := strconv.ParseUint(fields[0], 10, 31)
	if err != nil {
		return "", errors.New("has no number below 2^31")
	}
	p.Cseq = uint32(n)
	return strings.ToUpper(fields[1]), nil
}

// transactionID returns the ID that a request shares with its retransmissions and its CANCEL.
// The branch is no part of it, because a client that turns to another node may choose a new one, and must still
// get the same answer. The sender's host is part of it, so that nobody else can fetch that answer or cancel the request.
func (p *Parsed) transactionID(ourTag string) uint64 {
	method := p.Method
	if method == CANCEL {
		method = INVITE
	}
	key := make([]byte, 0, 256)
	for _, part := range [...]string{p.CallId, p.RemoteTag, ourTag, method} {
		key = append(append(key, part...), 0)
	}
	key = append(binary.BigEndian.AppendUint32(key, p.Cseq), p.Flow.Partner...)
	if p.Flow.Partner == "" { // A partner is one sender, whichever of its nodes sends.
		key = p.Flow.Host().AppendTo(key)
	}
	sum := sha256.Sum256(key)
	return binary.BigEndian.Uint64(sum[:]) | 1
}

// stampVia records where a request really came from (RFC 3261 18.2.1, RFC 3581).
func stampVia(via string, flow *model.Flow) string {
	source, err := netip.ParseAddrPort(flow.Remote)
	if err != nil { // It is a request of our own, which never came from a socket.
		return via
	}
	stamped, params := Cut(via, ';')
	hasPort := false
	for param := range Split(params, ';') {
		switch name, _, _ := strings.Cut(param, "="); strings.ToLower(strings.TrimSpace(name)) {
		case "received":
		case "rport":
			if !hasPort { // Each repetition would make the response longer than the request.
				stamped += ";rport=" + Number(uint32(source.Port()))
			}
			hasPort = true
		default:
			stamped += ";" + param
		}
	}
	return stamped + ";received=" + source.Addr().String()
}

func validAddress(value string) bool {
	end, open := endOfPiece(value, ';')
	if open {
		return false
	}
	text := uriOf(strings.TrimSpace(value[:end]))
	var parsed sipgo.Uri
	return !strings.ContainsAny(text, " \t<>\"") && sipgo.ParseUri(text, &parsed) == nil && !parsed.Wildcard
}

// takeBody applies Content-Length to what follows the headers (RFC 3261 18.3).
func (p *Parsed) takeBody(rest []byte) *StatusError {
	p.RawBody = rest
	if p.countHeaders("content-length") == 0 {
		return nil
	}
	length, err := strconv.ParseUint(p.Header("content-length"), 10, 31)
	switch {
	case err != nil || p.countHeaders("content-length") > 1:
		return BadRequest("Content-Length is not one number")
	case int(length) > len(rest):
		return BadRequest("Content-Length is %d, but the body has %d bytes", length, len(rest))
	}
	p.RawBody = rest[:length]
	return nil
}
