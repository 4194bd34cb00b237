package sip

import (
	"holdfast/internal/model"
	"holdfast/sip/internal/wire"
)

// checkServed refuses a request for a procedure of TS 24.379 that we lack. Served as an ordinary one, it would do what its sender
// did not ask for: a transferred call would ring as a new one. One that concerns distress is served for that.
func (r *received) checkServed() *wire.StatusError {
	var procedure string
	switch info := r.Body.Info; {
	case info.HasIndications():
		return nil
	case info.GetSessionType() == "ambient-listening":
		procedure = "ambient listening"
	case info.GetCallTransfer() == model.True:
		procedure = "call transfer"
	case info.GetCallForwarding() == model.True:
		procedure = "call forwarding"
	case r.Method == wire.MESSAGE && info.GetResponseType() != "" && !r.Terminating:
		procedure = "the response-type " + info.ResponseType
	default:
		return r.CheckProtection()
	}
	return &wire.StatusError{Status: 501, Cause: "this system does not serve " + procedure}
}
