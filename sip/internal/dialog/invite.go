package dialog

import (
	"holdfast/internal/call"
	"holdfast/internal/model"
	"holdfast/sip/internal/wire"
)

// invite sends a leg's first INVITE, unless that would send keys which must stay secret over clear SIP.
// The device then counts as out of reach for the call, so it is still told of an emergency by MESSAGE.
func (d *Dialogs) invite(e call.Invite) {
	device := Destination(d.env, e)
	switch {
	case e.NeedsTLS && device != nil && !device.Flow.Secure() && !device.Flow.Inner:
		cause := &model.Warning{Code: wire.MCPTTWarning, Text: "media_encryption is required, and the called device is not reached by TLS"}
		failure := &model.Message{Status: 480, Warnings: []*model.Warning{cause}}
		d.out.Events = append(d.out.Events, call.Failed{Leg: e.Leg, Response: failure}, call.Closed{Leg: e.Leg})
	case e.Gateway != nil:
		d.inviteTelephone(e)
	default:
		d.sendFirstRequest(e.Leg, wire.INVITE, e.User, device, e.Content, nil)
	}
}
