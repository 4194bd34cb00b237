package radio

import (
	"errors"
	"fmt"
	"net/netip"
	"strconv"
	"strings"
	"time"

	"github.com/emiago/sipgo/sip"

	"holdfast/internal/codec/body"
	"holdfast/internal/model"
)

const (
	icsi    = "urn:urn-7:3gpp-service.ims.icsi.mcptt"
	icsiTag = `+g.3gpp.icsi-ref="urn%3Aurn-7%3A3gpp-service.ims.icsi.mcptt"`
)

// Message is a SIP request or response that a radio received.
type Message struct {
	At     time.Time
	From   netip.AddrPort
	Method string // For a response, that of its request.
	Status int    // 0 for a request.
	Body   *model.Body

	raw sip.Message
}

func readMessage(raw sip.Message) (msg Message, err error) {
	msg = Message{At: time.Now(), raw: raw}
	if raw.CSeq() == nil || raw.CallID() == nil || raw.From() == nil || raw.To() == nil {
		return msg, errors.New("a required header is missing")
	}
	msg.Method = string(raw.CSeq().MethodName)
	msg.From, _ = netip.ParseAddrPort(raw.Source())
	if res, ok := raw.(*sip.Response); ok {
		msg.Status = res.StatusCode
	}
	msg.Body, err = body.Decode(msg.Header("Content-Type"), raw.Body())
	return msg, err
}

// Header returns the first value of a header, or "".
func (m Message) Header(name string) string {
	if found := m.raw.GetHeaders(name); len(found) > 0 {
		return found[0].Value()
	}
	return ""
}

// Sender returns the URI in From.
func (m Message) Sender() string { return m.raw.From().Address.String() }

// AsksAutomaticAnswer reports whether an INVITE wants to be answered without ringing (RFC 5373 3).
func (m Message) AsksAutomaticAnswer() bool {
	isAuto := func(name string) bool { return strings.HasPrefix(strings.ToLower(m.Header(name)), "auto") }
	return isAuto("Answer-Mode") || isAuto("Priv-Answer-Mode")
}

// Info returns the MCPTT Info body, or an empty one.
func (m Message) Info() *model.Info {
	if m.Body.GetInfo() == nil {
		return &model.Info{}
	}
	return m.Body.Info
}

// Warnings returns the texts of the Warning headers, such as "120 user is not affiliated to this group".
func (m Message) Warnings() (texts []string) {
	for _, h := range m.raw.GetHeaders("Warning") {
		if _, text, found := strings.Cut(h.Value(), `"`); found {
			texts = append(texts, strings.TrimSuffix(text, `"`))
		}
	}
	return texts
}

// WarningCodes returns the MCPTT numbers that the warnings begin with (TS 24.379 4.4.2).
func (m Message) WarningCodes() (codes []int) {
	for _, text := range m.Warnings() {
		number, _, _ := strings.Cut(text, " ")
		if code, err := strconv.Atoi(number); err == nil {
			codes = append(codes, code)
		}
	}
	return codes
}

// String returns the message as it was on the wire, or nearly.
func (m Message) String() string { return m.raw.String() }

// Refusal is a final response of 300 or more.
type Refusal struct{ Message }

func (r *Refusal) Error() string {
	return strings.TrimSpace(fmt.Sprintf("%s refused with %d %s", r.Method, r.Status, strings.Join(r.Warnings(), "; ")))
}

// StatusOf returns the status of the Refusal in err, or 0 if there is none.
func StatusOf(err error) int {
	if refusal, ok := errors.AsType[*Refusal](err); ok {
		return refusal.Status
	}
	return 0
}

// headers pairs names with values, and leaves out those whose value is empty.
func headers(pairs ...string) (list []sip.Header) {
	for i := 0; i+1 < len(pairs); i += 2 {
		if pairs[i+1] != "" {
			list = append(list, sip.NewHeader(pairs[i], pairs[i+1]))
		}
	}
	return list
}

func encode(b *model.Body) *model.Part {
	contentType, content := body.Encode(b)
	return &model.Part{ContentType: contentType, Content: content}
}

// fill completes a message that is being written.
func fill(msg sip.Message, list []sip.Header, part *model.Part) {
	for _, h := range list {
		msg.AppendHeader(h)
	}
	if part.GetContentType() != "" {
		msg.AppendHeader(sip.NewHeader("Content-Type", part.ContentType))
	}
	msg.SetBody(part.GetContent())
}

var reasons = map[int]string{
	180: "Ringing", 183: "Session Progress", 200: "OK", 400: "Bad Request", 480: "Temporarily Unavailable",
	415: "Unsupported Media Type", 481: "Call/Transaction Does Not Exist", 482: "Loop Detected", 486: "Busy Here",
	488: "Not Acceptable Here", 491: "Request Pending", 500: "Server Internal Error", 603: "Decline",
}

func respondTo(req *sip.Request, status int) *sip.Response {
	return sip.NewResponseFromRequest(req, status, reasons[status], nil)
}

// reply sends a response with no body. One that is lost is the asker's to notice.
func reply(req *sip.Request, tx *sip.ServerTx, status int) {
	if !req.IsAck() {
		_ = tx.Respond(respondTo(req, status))
	}
}
