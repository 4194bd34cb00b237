package dialog

import (
	"holdfast/internal/call"
	"holdfast/internal/model"
	"holdfast/sip/internal/wire"
)

// A callee that has sent its 200 has a dialog, and its first request in it may come before that 200, which was lost or took
// another node. A 481 would make the callee drop the call. Its 200 would then come, and join a leg that has nobody behind it.

// overtakesAnswer reports whether a request is in the dialog that our first INVITE, which is still unanswered, would make.
func (d *Dialogs) overtakesAnswer(req *model.Message) bool {
	dlg := d.dialogs[req.Leg]
	if dlg == nil || dlg.CallId != req.CallId || dlg.Flow.GetInner() != req.Flow.GetInner() {
		return false
	}
	return dlg.Outgoing && !dlg.Established && !dlg.Released && dlg.Invite != nil
}

func (d *Dialogs) receiveBeforeAnswer(dlg *model.Dialog, req *model.Message) {
	if req.Method == wire.BYE {
		d.send(req.Flow, wire.StatelessResponse(req, 200, nil))
		d.emitAndRelease(dlg, call.Failed{Leg: dlg.Id, Response: &model.Message{Status: 603}})
		d.persist(dlg)
		return
	}
	d.send(req.Flow, wire.StatelessResponse(req, 500, wire.HeaderBuf{}.Add("Retry-After", "1")))
	if req.RaisesDistress() {
		d.emitRejected(dlg.User, req, "500 the answer to the call has not arrived yet")
	}
}
