package sip

import (
	"holdfast/internal/call"
	"holdfast/internal/model"
)

// Ending a leg that the call procedures have let go of (RFC 3261 9.1, 15; TS 24.379 11.1.1.4.2).

const (
	// cancelPatience is how long a 487 may take before we try a BYE in the early dialog.
	cancelPatience = 2 * model.Second
	// maxReleaseTries is how often a CANCEL is sent to a peer that fails it, and how often a BYE.
	maxReleaseTries = 3
)

// windDown takes the next step that the leg's state allows.
func (m *Dialogs) windDown(d *model.Dialog) {
	m.refusePending(d)
	switch {
	case d.Over, d.Usage != invite:
		d.Over = true
	case awaitsPeer(d):
		// No BYE before the ACK.
	case d.RetryAt > m.now && d.FailedCancels+d.FailedByes > 0:
	case d.Established:
		// The peer may never have had our 200. If it asks again, it must not get into a call that is gone.
		if tx := m.transactions[d.Incoming.GetTransaction()]; tx != nil {
			tx.Status, tx.Contact, tx.Tail = 487, "", lines{}.end()
			m.journal.Put(tx)
		}
		d.Incoming, d.Invite, d.Over = nil, nil, true
		d.Request = m.begin(d, bye, byeContent(d), nil)
	case d.Invite == nil:
		d.Over = true
	case d.Invite.Proceeding && !d.Invite.Cancelled:
		m.cancelInvite(d)
	}
}

// refusePending answers a request that the call procedures will now never answer (RFC 3261 15.1.2).
// Such a request has no deadline, so its dialog and its transaction would otherwise be stored for ever.
func (m *Dialogs) refusePending(d *model.Dialog) {
	switch {
	case !unanswered(d), d.Incoming.Withheld != nil:
	case d.Established:
		m.refuse(d, call.Refuse{Status: 487})
	default:
		m.refuse(d, call.Refuse{Status: 480})
	}
}

func byeContent(d *model.Dialog) *model.Content {
	return &model.Content{Body: &model.Body{Info: d.ReleaseInfo}}
}

func (m *Dialogs) cancelInvite(d *model.Dialog) {
	inv := d.Invite
	inv.Cancelled, inv.Deadline = true, m.now+transactionLife
	if inv.Ringing != nil && inv.ByeAt == 0 {
		inv.ByeAt = m.now + cancelPatience
	}
	d.Request = m.transmit(d, &model.Outgoing{Method: cancel, Cseq: inv.Cseq, Data: request(d, cancel, inv.Cseq, inv.Via).end()})
}

// byeEarly is for a callee that our CANCEL has not stopped.
func (m *Dialogs) byeEarly(d *model.Dialog) {
	inv := d.Invite
	early := &model.Dialog{
		Id: d.Id, CallId: d.CallId, Local: d.Local, LocalCseq: d.LocalCseq, Flow: d.Flow,
		Remote: inv.Ringing.Remote, Target: inv.Ringing.Target, Route: inv.Ringing.Route,
	}
	d.Request = m.begin(early, bye, byeContent(d), nil)
	d.LocalCseq, inv.ByeAt = early.LocalCseq, 0
}

// receiveReleaseResponse has a CANCEL or BYE sent again if the peer failed to act on it.
func (m *Dialogs) receiveReleaseResponse(d *model.Dialog, out *model.Outgoing, res *model.Message) {
	if res.Status < 300 || res.Status == 481 {
		return
	}
	failures := &d.FailedByes
	if out.Method == cancel {
		failures = &d.FailedCancels
	}
	*failures++
	if *failures >= maxReleaseTries {
		return
	}
	d.RetryAt = m.now + t1
	switch {
	case d.Established:
		d.Over = out.Method != bye && d.Over
	case d.Invite != nil && out.Method == cancel:
		d.Invite.Cancelled = false
	case d.Invite != nil:
		d.Invite.ByeAt = d.RetryAt
	}
}
