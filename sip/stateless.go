package sip

import (
	"bytes"
	"fmt"
	"slices"
	"strings"

	"holdfast/internal/model"
)

// The responses that the edge gives by itself. It keeps nothing of them (RFC 3261 8.2.7).

// refusal is why the edge itself answers a request with a failure.
type refusal struct {
	status uint32
	cause  string // For a Warning.
	extra  lines
}

func malformed(format string, args ...any) *refusal {
	return &refusal{status: 400, cause: fmt.Sprintf(format, args...)}
}

// retryAfter goes with a 503, in seconds.
const retryAfter = "2"

func unavailable(cause string) *refusal {
	return &refusal{status: 503, cause: cause, extra: lines{}.add("Retry-After", retryAfter)}
}

// refuse answers a request at once. Anything else is dropped.
func (e *Edge) refuse(req *model.Message, fault *refusal) {
	if !answerable(req) || len(req.Via) == 0 {
		e.metrics.dropped.WithLabelValues("unserved").Inc()
		return
	}
	e.send(req.Flow, e.refusalOf(req, fault))
}

// answerable reports whether a message is a request that gets a response.
func answerable(msg *model.Message) bool { return msg.Status == 0 && msg.Method != ack }

func (e *Edge) refusalOf(req *model.Message, fault *refusal) []byte {
	e.metrics.refused.WithLabelValues(number(fault.status)).Inc()
	return e.explain(req, fault)
}

func (e *Edge) explain(req *model.Message, fault *refusal) []byte {
	tail := slices.Clip(fault.extra)
	if fault.cause != "" {
		agent := e.cfg.Name
		if system := e.cfg.Directory.System(); system != nil {
			agent = system.Domain
		}
		tail = tail.addWarnings(agent, &model.Warning{Code: mcpttWarning, Text: fault.cause})
	}
	return statelessResponse(req, fault.status, tail)
}

func (e *Edge) grant(req *model.Message, headers lines) {
	e.send(req.Flow, statelessResponse(req, 200, headers))
}

// statelessResponse has a tag that is the same for a retransmission, and is no leg's, so that the ACK ends here.
func statelessResponse(req *model.Message, status uint32, headers lines) []byte {
	return response(status, "", echo(req, "x"+model.FormatID(req.Transaction)), "", headers.end())
}

// acknowledgesRefusal knows the usual spelling of that ACK without parsing it: in an overload, every other message is one.
func acknowledgesRefusal(data []byte) bool {
	if !bytes.HasPrefix(data, []byte(ack+" ")) {
		return false
	}
	tag, _ := addressParam(ownHeader(data, "To"), "tag")
	return strings.HasPrefix(tag, "x")
}
