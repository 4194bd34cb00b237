package dialog

import (
	"holdfast/internal/model"
	"holdfast/sip/internal/wire"
)

// A client whose node is silent sends its first INVITE to another node, and there again with a higher CSeq if it is challenged.
// The silent node may only have been frozen, and forward the earlier INVITE when it wakes. That is no retransmission of the
// later one. Taken as a new call, it would replace the leg that the client is using with one that the client has forgotten.

// origin is what a client's attempts at one call share (RFC 3261 8.1.3.5).
type origin struct{ user, callID, tag string }

func originOf(dlg *model.Dialog) origin { return origin{dlg.User, dlg.CallId, dlg.RemoteTag} }

// noteAttempt remembers a dialog that its peer began, unless a later attempt is known.
func (d *Dialogs) noteAttempt(dlg *model.Dialog) {
	if !dlg.Outgoing && dlg.Usage == wire.INVITE && !d.isOvertaken(originOf(dlg), dlg.GetRemoteCseq()) {
		d.attempts[originOf(dlg)] = dlg
	}
}

func (d *Dialogs) forgetAttempt(dlg *model.Dialog) {
	if d.attempts[originOf(dlg)] == dlg {
		delete(d.attempts, originOf(dlg))
	}
}

// isOvertaken reports whether a later attempt has made a leg that still stands.
func (d *Dialogs) isOvertaken(o origin, cseq uint32) bool {
	latest := d.attempts[o]
	return latest != nil && !latest.Released && cseq < latest.GetRemoteCseq()
}
