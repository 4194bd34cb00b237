package model

import "strings"

// Remote is a procedure by which one user asks something of another's radio. Its request-type and response-type are made from it.
type Remote string

// The procedures that we serve (TS 24.379 10.1.5, 11.1.7, 10.1.4, 11.1.5).
const (
	RemoteGroupCall   Remote = "remotely-initiated-group-call"
	RemotePrivateCall Remote = "remotely-initiated-private-call"
	GroupChange       Remote = "group-selection-change"
	CallBackRequest   Remote = "private-call-call-back"
	CallBackCancel    Remote = "private-call-call-back-cancel"
)

// The outcomes that a response can state.
const (
	Success = "success"
	Fail    = "fail"
)

// Request returns the procedure's request-type.
func (r Remote) Request() string { return string(r) + "-request" }

// Response returns its response-type.
func (r Remote) Response() string { return string(r) + "-response" }

// Remote returns the procedure whose request or response an Info is, or "" if it is none that we serve.
func (i *Info) Remote() (_ Remote, isResponse bool) {
	name, found := strings.CutSuffix(i.GetRequestType(), "-request")
	if i.GetResponseType() != "" {
		name, found = strings.CutSuffix(i.ResponseType, "-response")
		isResponse = true
	}
	switch r := Remote(name); r {
	case RemoteGroupCall, RemotePrivateCall, GroupChange, CallBackRequest, CallBackCancel:
		if found {
			return r, isResponse
		}
	}
	return "", false
}
