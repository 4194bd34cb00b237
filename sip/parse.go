package sip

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

// parser leaves every header as text: we echo most of them, and read few.
var parser = sipgo.NewParser(sipgo.WithHeadersParsers(map[string]sipgo.HeaderParser{}))

// RFC 3261 7.3.3, RFC 4028 and RFC 6665.
var longNames = map[string]string{
	"v": "via", "f": "from", "t": "to", "i": "call-id", "m": "contact", "l": "content-length",
	"c": "content-type", "e": "content-encoding", "k": "supported", "x": "session-expires", "o": "event", "r": "refer-to",
}

// received is a message at the edge: what goes on to the shard, and what only the edge reads.
type received struct {
	*model.Message
	uri      sipgo.Uri // The Request-URI.
	headers  []header
	content  []byte
	tagged   bool   // It is in a dialog, whether or not the tag is ours.
	identity string // The public identity that it has proved.
	password uint64 // The stamp of the password that proved it, or 0.
	token    string // From its Info body.
	weighed  bool   // Overload control has let it in.
}

type header struct{ name, value string } // The name is the long one, in lower case.

// parse reads one whole message, apart from its body. With a refusal, the
// message is there if enough of it could be read to answer it.
func parse(data []byte, flow *model.Flow) (*received, *refusal) {
	data = bytes.TrimLeft(data, "\r\n")
	parsed, length, err := parser.ParseHeaders(data, false)
	r := &received{Message: &model.Message{Flow: flow}}
	var headers []sipgo.Header
	var version string
	switch m := parsed.(type) {
	case *sipgo.Request:
		r.Method, r.uri, headers, version = string(m.Method), m.Recipient, m.Headers(), m.SipVersion
	case *sipgo.Response:
		if m.StatusCode < 100 || m.StatusCode > 699 {
			return nil, malformed("the status code is out of range")
		}
		r.Status, r.Reason, headers, version = uint32(m.StatusCode), cutReason(m.Reason), m.Headers(), m.SipVersion
	default:
		return parseFaultyStart(data, flow)
	}

	if len(r.Method) > maxMethod {
		return nil, malformed("the method is longer than %d bytes", maxMethod)
	}
	headerFault := r.takeHeaders(headers)
	headerFault = cmp.Or(headerFault, r.limitLists())
	identityFault := r.readIdentifiers()
	if len(r.Via) == 0 || hasControl(r.Method) || hasControl(r.Reason) {
		return nil, malformed("no Via, or a control character in the start line")
	}
	switch {
	case err != nil:
		return r, malformed("the headers cannot be read: %v", err)
	case headerFault != nil:
		return r, headerFault
	case !strings.EqualFold(version, "SIP/2.0"):
		return r, &refusal{status: 505, cause: "only SIP/2.0 is served"}
	case identityFault != nil:
		return r, identityFault
	}
	if fault := r.takeContent(data[length:]); fault != nil {
		return r, fault
	}
	return r, r.readCapabilities()
}

// cutReason returns a reason phrase of at most maxReason bytes. It only explains the status, so to cut it loses nothing that matters.
func cutReason(reason string) string {
	if len(reason) <= maxReason {
		return reason
	}
	return strings.ToValidUTF8(reason[:maxReason], "")
}

// parseFaultyStart reads a request whose first line is faulty, only so that it can be told (RFC 4475 3.1.2.7 to 3.1.2.10, 3.3.3).
func parseFaultyStart(data []byte, flow *model.Flow) (*received, *refusal) {
	line, rest, _ := bytes.Cut(data, []byte("\r\n"))
	words := strings.Fields(string(line))
	if len(words) < 3 || !served(words[0]) || words[len(words)-1] != "SIP/2.0" {
		return nil, malformed("no SIP start line")
	}
	r, _ := parse(append([]byte(words[0]+" sip:x SIP/2.0\r\n"), rest...), flow)
	if target, err := url.Parse(words[1]); err == nil && !slices.Contains([]string{"", "sip", "sips", "tel"}, target.Scheme) {
		return r, &refusal{status: 416}
	}
	return r, malformed("the request line is not a method, a URI and SIP/2.0, with one blank between each")
}

func (r *received) takeHeaders(headers []sipgo.Header) (fault *refusal) {
	if len(headers) > maxHeaders {
		headers, fault = headers[:maxHeaders], malformed("more than %d headers", maxHeaders)
	}
	r.headers = make([]header, 0, len(headers))
	for _, h := range headers {
		name, value := sipgo.HeaderToLower(h.Name()), h.Value()
		if long, compact := longNames[name]; compact {
			name = long
		}
		switch {
		case len(value) > maxHeader:
			fault = malformed("%s is longer than %d bytes", h.Name(), maxHeader)
		case hasControl(value):
			fault = malformed("%s holds a control character", h.Name())
		default:
			r.headers = append(r.headers, header{name, value})
		}
	}
	return fault
}

// get returns the first header of that name, or "".
func (r *received) get(name string) string {
	for _, h := range r.headers {
		if h.name == name {
			return h.value
		}
	}
	return ""
}

// list returns the comma-separated values of all headers of that name.
func (r *received) list(name string) (values []string) {
	for _, h := range r.headers {
		if h.name == name {
			for value := range split(h.value, ',') {
				values = append(values, value)
			}
		}
	}
	return values
}

func (r *received) lists(name, token string) bool {
	for _, h := range r.headers {
		if h.name == name && hasToken(h.value, token) {
			return true
		}
	}
	return false
}

// readIdentifiers reads what places a message in its transaction and dialog (RFC 3261 8.1.1).
func (r *received) readIdentifiers() *refusal {
	r.Via, r.RecordRoute = r.list("via"), r.list("record-route")
	r.From, r.To, r.CallId = r.get("from"), r.get("to"), r.get("call-id")
	method, cseqErr := r.readCSeq()
	if len(r.Via) > 0 && r.Status == 0 {
		r.Via[0] = stampVia(r.Via[0], r.Flow)
	}
	for _, name := range [...]string{"From", "To", "Call-ID", "CSeq"} {
		if n := r.count(sipgo.HeaderToLower(name)); n != 1 {
			return malformed("a message needs one %s header, and this has %d", name, n)
		}
	}
	switch {
	case cseqErr != nil:
		return malformed("CSeq %v", cseqErr)
	case r.Status != 0:
		r.Method = method
	case method != r.Method:
		return malformed("CSeq names %s in a %s request", method, r.Method)
	}
	if !validAddress(r.From) || !validAddress(r.To) {
		return malformed("From or To is no valid address")
	}

	ours, theirs := r.To, r.From
	if r.Status != 0 {
		ours, theirs = theirs, ours
	}
	var tag string
	tag, r.tagged = addressParam(ours, "tag")
	r.Leg = model.ParseID(tag)
	r.RemoteTag, _ = addressParam(theirs, "tag")
	if r.Status == 0 {
		r.Transaction = r.transaction(tag)
	}
	return nil
}

func (r *received) count(name string) (n int) {
	for _, h := range r.headers {
		if h.name == name && h.value != "" {
			n++
		}
	}
	return n
}

func (r *received) readCSeq() (method string, err error) {
	fields := strings.Fields(r.get("cseq"))
	if len(fields) != 2 {
		return "", errors.New("is not a number and a method")
	}
	n, err := strconv.ParseUint(fields[0], 10, 31)
	if err != nil {
		return "", errors.New("has no number below 2^31")
	}
	r.Cseq = uint32(n)
	return strings.ToUpper(fields[1]), nil
}

// transaction leaves the branch out: a client that turns to another node may
// choose a new one, and must still get the same answer. It takes the sender's host
// in, so that nobody else can fetch that answer or cancel the request.
func (r *received) transaction(ourTag string) uint64 {
	method := r.Method
	if method == cancel {
		method = invite
	}
	key := make([]byte, 0, 256)
	for _, part := range [...]string{r.CallId, r.RemoteTag, ourTag, method} {
		key = append(append(key, part...), 0)
	}
	key = append(binary.BigEndian.AppendUint32(key, r.Cseq), r.Flow.Partner...)
	if r.Flow.Partner == "" { // A partner is one sender, whichever of its nodes sends.
		key = r.Flow.Host().AppendTo(key)
	}
	sum := sha256.Sum256(key)
	return binary.BigEndian.Uint64(sum[:]) | 1
}

// stampVia records where a request really came from (RFC 3261 18.2.1, RFC 3581).
func stampVia(via string, flow *model.Flow) string {
	source, err := netip.ParseAddrPort(flow.Remote)
	if err != nil { // A request of our own, which has not left.
		return via
	}
	stamped, params := cut(via, ';')
	hasPort := false
	for p := range split(params, ';') {
		switch name, _, _ := strings.Cut(p, "="); strings.ToLower(strings.TrimSpace(name)) {
		case "received":
		case "rport":
			if !hasPort { // Each repetition would make the response longer than the request.
				stamped += ";rport=" + number(uint32(source.Port()))
			}
			hasPort = true
		default:
			stamped += ";" + p
		}
	}
	return stamped + ";received=" + source.Addr().String()
}

func validAddress(value string) bool {
	if _, rest := cut(value+";.", ';'); rest == "" { // A quote or a bracket is left open.
		return false
	}
	text := addressURI(value)
	var parsed sipgo.Uri
	return !strings.ContainsAny(text, " \t<>\"") && sipgo.ParseUri(text, &parsed) == nil && !parsed.Wildcard
}

// takeContent applies Content-Length to what follows the headers (RFC 3261 18.3).
func (r *received) takeContent(rest []byte) *refusal {
	r.content = rest
	if r.count("content-length") == 0 {
		return nil
	}
	length, err := strconv.ParseUint(r.get("content-length"), 10, 31)
	switch {
	case err != nil || r.count("content-length") > 1:
		return malformed("Content-Length is not one number")
	case int(length) > len(rest):
		return malformed("Content-Length is %d, but the body has %d bytes", length, len(rest))
	}
	r.content = rest[:length]
	return nil
}
