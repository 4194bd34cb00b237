package dialog

import (
	"cmp"
	"slices"

	"holdfast/internal/model"
	"holdfast/sip/internal/wire"
)

// The provisional responses to our INVITE. A proxy may fork it, so each To tag has its own SDP answer and its own RSeq.

// maxForks bounds what one INVITE stores. The oldest makes way.
const maxForks = 8

// findFork returns what is known of the callee with a tag, or nil.
func findFork(inv *model.Outgoing, tag string) *model.Fork {
	if i := slices.IndexFunc(inv.Forks, func(f *model.Fork) bool { return f.Tag == tag }); i >= 0 {
		return inv.Forks[i]
	}
	return nil
}

// noteProvisional keeps the SDP of an 18x, and acknowledges a reliable one. It reports whether the response is news.
func (d *Dialogs) noteProvisional(dlg *model.Dialog, res *model.Message) bool {
	if res.Status == 100 || res.RemoteTag == "" {
		return true
	}
	inv := dlg.Invite
	fork := findFork(inv, res.RemoteTag)
	if fork == nil {
		fork = &model.Fork{Tag: res.RemoteTag}
		inv.Forks = append(inv.Forks[max(0, len(inv.Forks)+1-maxForks):], fork)
	}
	switch {
	case res.Rseq == 0:
	case res.Rseq == fork.Rseq: // The callee repeats it until a PRACK gets through, so ours needs no timer.
		d.sendPrack(dlg, fork, res)
		return false
	case fork.Rseq != 0 && res.Rseq != fork.Rseq+1: // It is out of order (RFC 3262 4).
		return false
	default:
		dlg.LocalCseq++
		fork.Rseq, fork.PrackCseq = res.Rseq, dlg.LocalCseq
		d.sendPrack(dlg, fork, res)
	}
	if answer := res.Body.GetMedia(); answer != nil {
		fork.Answer = answer.CloneVT()
	}
	return true
}

func (d *Dialogs) sendPrack(dlg *model.Dialog, fork *model.Fork, res *model.Message) {
	within := dlg
	if !dlg.Established {
		within = inEarlyDialog(dlg, earlyDialogOf(dlg, res))
	}
	via := wire.ViaOf(dlg, d.localAddress(dlg), wire.PRACK, fork.PrackCseq)
	request := wire.StartRequest(within, wire.PRACK, fork.PrackCseq, via)
	d.sendToPeer(dlg, request.Add("RAck", wire.Number(fork.Rseq), " ", wire.Number(res.Cseq), " ", wire.INVITE).End())
}

// earlyDialogOf returns the dialog that a provisional response makes (RFC 3261 12.1.2).
func earlyDialogOf(dlg *model.Dialog, res *model.Message) *model.EarlyDialog {
	return &model.EarlyDialog{Remote: res.To, Target: cmp.Or(res.Contact, dlg.Target), Route: reversed(res.RecordRoute)}
}

// inEarlyDialog returns a copy of the leg that is fit to write a request in one of its early dialogs.
func inEarlyDialog(dlg *model.Dialog, early *model.EarlyDialog) *model.Dialog {
	return &model.Dialog{
		Id: dlg.Id, CallId: dlg.CallId, Local: dlg.Local, LocalCseq: dlg.LocalCseq, Flow: dlg.Flow,
		Remote: early.Remote, Target: early.Target, Route: early.Route,
	}
}

// withEarlyNews completes a final response by what its sender has said before.
func withEarlyNews(inv *model.Outgoing, res *model.Message) *model.Message {
	answer := findFork(inv, res.RemoteTag).GetAnswer()
	switch {
	case res.Status < 300 && res.Body.GetMedia() == nil && answer != nil:
		// After a reliable 18x the 2xx need not repeat the answer (RFC 6337 3.1.1), and some gateways leave it out after any 18x.
		res = res.CloneVT()
		res.Body, res.Verbatim = cmp.Or(res.Body, &model.Body{}), nil
		res.Body.Media = answer
	case res.Plain && res.Status != 415 && len(inv.Forks) > 0: // A phone that has rung has read the body.
		res = res.CloneVT()
		res.Plain = false
	}
	return res
}
