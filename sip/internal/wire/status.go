package wire

import (
	"bytes"
	"fmt"
	"strings"

	"holdfast/internal/model"
)

// StatusError is why a request fails, as the response that says so. Functions return it as a pointer, which is nil on success.
type StatusError struct {
	Status uint32
	Cause  string // The text of a Warning, or "".
	// Explanation is a second Warning, for a first that has the standard's fixed words.
	Explanation string
	Headers     HeaderBuf
}

// BadRequest returns a 400 with its cause.
func BadRequest(format string, args ...any) *StatusError {
	return &StatusError{Status: 400, Cause: fmt.Sprintf(format, args...)}
}

// RetryAfter goes with a 503, in seconds.
const RetryAfter = "2"

// Unavailable returns a 503 that asks the client to try again soon.
func Unavailable(cause string) *StatusError {
	return &StatusError{Status: 503, Cause: cause, Headers: HeaderBuf{}.Add("Retry-After", RetryAfter)}
}

// IsAnswerable reports whether a message is a request that gets a response.
func IsAnswerable(msg *model.Message) bool { return msg.Status == 0 && msg.Method != ACK }

// StatelessResponse answers a request without remembering it (RFC 3261 8.2.7). A retransmission gets the
// same To tag. That tag is no dialog's, so the ACK of a refusal goes no further than the edge.
func StatelessResponse(req *model.Message, status uint32, headers HeaderBuf) []byte {
	return Response(status, "", Echo(req, "x"+model.FormatID(req.Transaction)), "", headers.End())
}

// AcknowledgesRefusal recognises the usual spelling of the ACK of a StatelessResponse without parsing it.
// In an overload every other message is such an ACK.
func AcknowledgesRefusal(data []byte) bool {
	if !bytes.HasPrefix(data, []byte(ACK+" ")) {
		return false
	}
	tag, _ := AddressParam(OwnHeader(data, "To"), "tag")
	return strings.HasPrefix(tag, "x")
}
