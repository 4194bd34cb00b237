package dialog

import (
	"holdfast/internal/call"
	"holdfast/internal/model"
	"holdfast/sip/internal/wire"
)

// Ending a leg that the call procedures have let go of (RFC 3261 9.1, 15; TS 24.379 11.1.1.4.2).

const (
	// cancelTimeout is how long a 487 may take before we try a BYE in the early dialog.
	cancelTimeout = 2 * model.Second
	// maxReleaseTries is how often a CANCEL is sent to a peer that fails it, and how often a BYE.
	maxReleaseTries = 3
)

// terminate takes the next step towards the end of a released leg that its state allows.
func (d *Dialogs) terminate(dlg *model.Dialog) {
	d.refusePending(dlg)
	switch {
	case dlg.Over, dlg.Usage != wire.INVITE:
		dlg.Over = true
	case awaitsPeer(dlg):
		// A BYE must wait for the ACK of our final response (RFC 3261 15).
	case dlg.RetryAt > d.now && dlg.FailedCancels+dlg.FailedByes > 0:
		// The peer has failed a CANCEL or BYE, and the next try is not due yet.
	case dlg.Established && dlg.Incoming.GetStatus() == 200:
		d.withdrawOK(dlg.Incoming)
	case dlg.Established:
		d.refuseRetransmissions(dlg.Incoming)
		dlg.Incoming, dlg.Invite, dlg.Over = nil, nil, true
		dlg.Request = d.sendRequest(dlg, wire.BYE, byeContent(dlg), nil)
	case dlg.Invite == nil:
		dlg.Over = true
	case dlg.Invite.Proceeding && !dlg.Invite.Cancelled:
		d.cancelInvite(dlg)
	}
}

// abandon keeps an INVITE's transaction, so that an answer which is on its way still gets its ACK and a BYE.
func abandon(dlg *model.Dialog) {
	dlg.Released = true
	if dlg.Usage == wire.MESSAGE {
		dlg.Request = nil
	}
	if dlg.Invite != nil {
		dlg.Invite.Resend = nil
	}
}

// withdrawOK is for a 200 whose ACK may be going to a dead node, so that the BYE cannot wait for it. If the BYE overtook
// a copy of that 200, the peer would enter a call that is gone. So we stop repeating the 200, and send the BYE after T1.
func (d *Dialogs) withdrawOK(in *model.Incoming) {
	d.refuseRetransmissions(in)
	in.Orphaned, in.Resend, in.Deadline = false, &model.Resend{}, d.now+t1
}

// refuseRetransmissions is for a peer that may never have had our answer. If it asks again, it must not get into a call that is gone.
func (d *Dialogs) refuseRetransmissions(in *model.Incoming) {
	if tx := d.transactions[in.GetTransaction()]; tx != nil {
		tx.Status, tx.Contact, tx.Tail = 487, "", wire.HeaderBuf{}.End()
		d.journal.Put(tx)
	}
}

// refusePending answers a request that the call procedures will now never answer (RFC 3261 15.1.2).
// Such a request has no deadline, so its dialog and its transaction would otherwise be stored for ever.
func (d *Dialogs) refusePending(dlg *model.Dialog) {
	switch {
	case !unanswered(dlg), dlg.Incoming.Withheld != nil:
	case dlg.Established:
		d.refuse(dlg, call.Refuse{Status: 487})
	default:
		d.refuse(dlg, call.Refuse{Status: 480})
	}
}

func byeContent(dlg *model.Dialog) *model.Content {
	return &model.Content{Body: &model.Body{Info: dlg.ReleaseInfo}}
}

func (d *Dialogs) cancelInvite(dlg *model.Dialog) {
	inv := dlg.Invite
	inv.Cancelled, inv.Deadline = true, d.now+TransactionTimeout
	if inv.Ringing != nil && inv.ByeAt == 0 {
		inv.ByeAt = d.now + cancelTimeout
	}
	data := wire.StartRequest(dlg, wire.CANCEL, inv.Cseq, inv.Via).End()
	dlg.Request = d.transmit(dlg, &model.Outgoing{Method: wire.CANCEL, Cseq: inv.Cseq, Data: data})
}

// sendEarlyBye ends the early dialog of a callee that our CANCEL has not stopped.
func (d *Dialogs) sendEarlyBye(dlg *model.Dialog) {
	inv := dlg.Invite
	early := inEarlyDialog(dlg, inv.Ringing)
	dlg.Request = d.sendRequest(early, wire.BYE, byeContent(dlg), nil)
	dlg.LocalCseq, inv.ByeAt = early.LocalCseq, 0
}

// repeatByeIfCutOff is for a request that has timed out. While the peer's own edge is away, a BYE may never have
// reached the peer, who would stay in a call that is gone until its session timer ran out.
func (d *Dialogs) repeatByeIfCutOff(dlg *model.Dialog) {
	_, alive := d.env.Edge(dlg.Flow)
	isCutOff := !dlg.Flow.Trunk() && (!alive || dlg.OwnFlow != nil)
	if isCutOff && dlg.Established && dlg.Request.Method == wire.BYE {
		dlg.FailedByes++
		dlg.Over = dlg.FailedByes >= maxReleaseTries
	}
}

// receiveReleaseResponse has a CANCEL or BYE sent again if the peer failed to act on it.
func (d *Dialogs) receiveReleaseResponse(dlg *model.Dialog, out *model.Outgoing, res *model.Message) {
	if res.Status < 300 || res.Status == 481 {
		return
	}
	failures := &dlg.FailedByes
	if out.Method == wire.CANCEL {
		failures = &dlg.FailedCancels
	}
	*failures++
	if *failures >= maxReleaseTries {
		return
	}
	dlg.RetryAt = d.now + t1
	switch {
	case dlg.Established:
		dlg.Over = out.Method != wire.BYE && dlg.Over
	case dlg.Invite != nil && out.Method == wire.CANCEL:
		dlg.Invite.Cancelled = false
	case dlg.Invite != nil:
		dlg.Invite.ByeAt = dlg.RetryAt
	}
}
