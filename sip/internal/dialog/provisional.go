package dialog

import (
	"holdfast/internal/call"
	"holdfast/internal/model"
	"holdfast/sip/internal/wire"
)

// Our provisional responses. They are reliable for a peer that requires it (RFC 3262 3).

func (d *Dialogs) sendProvisional(dlg *model.Dialog, e call.Progress) {
	if !unanswered(dlg) {
		return
	}
	e.Content = fitFor(dlg, e.Content)
	stampContent(dlg, e.Content)
	in := dlg.Incoming
	headers := answerState(d.warnings(e.Content), e.Content)
	if e.Status == 100 {
		d.respond(dlg, in, e.Status, "", "", headers.EndWith(e.Content))
		return
	}
	tail := d.assertService(dlg, in, headers).EndWith(e.Content)
	switch {
	case !in.RequiresPrack:
		d.respond(dlg, in, e.Status, "", wire.ContactOf(dlg, d.localAddress(dlg)), tail)
	case awaitsPrack(in): // Only one may be unacknowledged. Of those that wait, the caller needs only the latest.
		in.Next = &model.Provisional{Status: e.Status, Tail: tail}
	default:
		d.sendUntilPrack(dlg, e.Status, tail)
	}
}

// sendReliably sends a provisional response with the next RSeq.
func (d *Dialogs) sendReliably(dlg *model.Dialog, status uint32, tail wire.HeaderBuf) {
	dlg.Rseq++
	headers := wire.HeaderBuf{}.Add("Require", "100rel").Add("RSeq", wire.Number(dlg.Rseq))
	d.respond(dlg, dlg.Incoming, status, "", wire.ContactOf(dlg, d.localAddress(dlg)), append(headers, tail...))
}

// sendUntilPrack sets no deadline. The response has no SDP, so the final one need not wait for
// its PRACK, and the call's ring timer sees to it that a final one comes.
func (d *Dialogs) sendUntilPrack(dlg *model.Dialog, status uint32, tail wire.HeaderBuf) {
	d.sendReliably(dlg, status, tail)
	dlg.Incoming.Resend = &model.Resend{At: d.now + t1, Interval: t1}
}

// awaitsPrack reports whether a provisional response to the request is still being repeated.
func awaitsPrack(in *model.Incoming) bool { return in.GetStatus() == 0 && in.GetResend() != nil }

// receivePrack takes the acknowledgement of the response with an RSeq. That is 0 from an edge of cluster version 1, and means our last.
func (d *Dialogs) receivePrack(dlg *model.Dialog, prack *model.Incoming, rseq uint32) {
	if dlg.Rseq == 0 || rseq != 0 && rseq != dlg.Rseq {
		d.respond(dlg, prack, 481, "", "", wire.HeaderBuf{}.End())
		return
	}
	d.respond(dlg, prack, 200, "", wire.ContactOf(dlg, d.localAddress(dlg)), wire.HeaderBuf{}.End())
	in := dlg.Incoming
	if !awaitsPrack(in) {
		d.continueCorrection(dlg)
		return
	}
	next := in.Next
	in.Resend, in.Next = nil, nil
	if next != nil {
		d.sendUntilPrack(dlg, next.Status, next.Tail)
	}
}
