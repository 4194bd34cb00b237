package dialog

import "holdfast/internal/model"

// HasTransaction reports whether a request repeats or cancels one that has been received.
func (d *Dialogs) HasTransaction(req *model.Message) bool {
	return d.transactions[req.Transaction] != nil
}

// Disowns reports whether a message is to get 481 at once, with no commit. That is so if it is not from the peer
// of the dialog that it names, or if its sender is unauthenticated and it names no dialog. A known sender's message
// waits for a commit instead, so that a deposed leader cannot deny a dialog that its successor has created.
func (d *Dialogs) Disowns(msg *model.Message) bool {
	if msg.Trust == model.Trust_AUTHENTICATED || msg.Status == 0 && d.transactions[msg.Transaction] != nil {
		return false // A transaction's ID covers the sender's host, so a retransmission comes from the same one.
	}
	dlg := d.dialogs[msg.Leg]
	if dlg == nil || dlg.CallId != msg.CallId {
		return msg.Trust == model.Trust_UNAUTHENTICATED
	}
	switch from := msg.Flow; {
	case dlg.Flow.Partner != "" || from.Partner != "":
		return dlg.Flow.Partner != from.Partner
	case dlg.Flow.Gateway != "" || from.Gateway != "":
		return dlg.Flow.Gateway != from.Gateway || dlg.Flow.Secure() && !from.Secure()
	case msg.Registrant != "" && msg.Registrant == dlg.User, from.Core && dlg.Flow.Core:
		return false
	case dlg.Flow.Core && dlg.Established && len(dlg.Route) == 0:
		return false // The core recorded no route, so the peer now sends directly from a host that we do not know.
	default:
		return from.Host() != dlg.Flow.Host() || dlg.Flow.Secure() && !from.Secure()
	}
}
