package dialog

import (
	"holdfast/internal/call"
	"holdfast/internal/model"
	"holdfast/sip/internal/wire"
)

// SIP's own rules refuse some requests before the call procedures see them. If such a request raises distress, the procedures
// are told of it all the same: the refusal may cost its sender a call, but never the alarm.

// receiveRefused takes a request that the edge has refused.
func (d *Dialogs) receiveRefused(req *model.Message) {
	if req.Leg == 0 {
		d.emitRejected(req.User, req, req.Refusal)
	} else if dlg := d.dialogOf(req); dlg != nil {
		d.emitRejected(dlg.User, req, req.Refusal)
	}
}

// rejectWhileBusy refuses a request that comes while the peer's last one still awaits our answer (RFC 3261 14.2).
func (d *Dialogs) rejectWhileBusy(dlg *model.Dialog, in *model.Incoming, req *model.Message) {
	d.respond(dlg, in, 500, "", "", wire.HeaderBuf{}.Add("Retry-After", "1").End())
	if in.Distress {
		d.emitRejected(dlg.User, req, "500 an earlier request in the dialog is still unanswered")
	}
}

// rejectAfterEnd refuses a request in a dialog that we have ended, as we do when a radio has long been out of reach. dlg may be nil.
func (d *Dialogs) rejectAfterEnd(dlg *model.Dialog, req *model.Message) {
	const cause = "481 the call has ended"
	switch {
	case dlg != nil && (dlg.RemoteCseq == nil || req.Cseq > *dlg.RemoteCseq):
		dlg.RemoteCseq = &req.Cseq // So a retransmission raises nothing again, which by then may have been cancelled.
		d.emitRejected(dlg.User, req, cause)
		d.persist(dlg)
	case dlg == nil && req.Registrant != "" && req.Flow.Reliable():
		// With the dialog gone, no secret tag proves the sender. Its connection does, but a datagram's source can be forged.
		d.emitRejected(req.Registrant, req, cause)
	}
	d.refuseStatelessly(req, 481)
}

// Peer returns the user of the dialog that a request is in, or "" if it is in none, or is not from that dialog's peer.
func (d *Dialogs) Peer(req *model.Message) string {
	if d.Disowns(req) {
		return ""
	}
	return d.dialogOf(req).GetUser()
}

// RefuseStatelessly refuses a request, and keeps nothing of it. It is for a request in a dialog of another shard's.
func (d *Dialogs) RefuseStatelessly(req *model.Message, status uint32, content *model.Content) {
	d.send(req.Flow, wire.Response(status, "", wire.Echo(req, ""), "", d.warnings(content).End()))
}

func (d *Dialogs) emitRejected(user string, req *model.Message, cause string) {
	d.out.Events = append(d.out.Events, call.Rejected{Leg: req.Leg, User: user, Request: req, Cause: cause})
}
