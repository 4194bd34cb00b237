package dialog

import (
	"holdfast/internal/call"
	"holdfast/internal/machine/timers"
	"holdfast/internal/model"
	"holdfast/sip/internal/wire"
)

// All that happens because time passes: retransmissions, timeouts and probes.

const (
	// The session intervals are in seconds, as in the headers (RFC 4028 4).
	defaultSessionExpires = 1800
	// MinSessionExpires is the shortest session interval that we accept.
	MinSessionExpires = 90
	// A partner that is gone holds many legs at once, so those are refreshed sooner.
	partnerSessionExpires = 180

	// A leg with no session timer is probed after this much silence.
	probeAfter = 60 * model.Second
	// A leg ends when nothing was heard for giveUpAfter, and we have tried for at least minProbingTime.
	giveUpAfter    = 120 * model.Second
	minProbingTime = giveUpAfter - probeAfter
	// doubtTime lets a request be sent three times (RFC 3261 17.1.1.2).
	doubtTime = 2 * model.Second
)

// Next returns when Tick is next due.
func (d *Dialogs) Next() int64 { return min(d.deadlines.Next(), d.expiries.Next()) }

// Tick acts on one deadline that has come, and reports whether there was one.
func (d *Dialogs) Tick(now int64) bool {
	d.now = now
	if id, ok := d.expiries.Pop(now); ok {
		d.journal.Delete(d.transactions[id])
		delete(d.transactions, id)
		return true
	}
	id, ok := d.deadlines.Pop(now)
	if !ok {
		return false
	}
	dlg := d.dialogs[id]
	if d.repair(dlg) || d.onTimeout(dlg) {
		d.persist(dlg)
		return true
	}
	d.retransmit(dlg)
	d.schedule(dlg)
	d.out.Touched = append(d.out.Touched, dlg.Id)
	return true
}

func (d *Dialogs) schedule(dlg *model.Dialog) {
	// A retry or a refresh only wakes the leg to be reconciled, and nothing here clears it. If one
	// that has passed were scheduled, the leg would be woken without end.
	ahead := func(at int64) int64 {
		if at <= d.now {
			return 0
		}
		return at
	}
	retry := dlg.RetryAt // Nobody reconciles a released leg, so there onTimeout acts on the retry, and clears it.
	if !dlg.Released {
		retry = ahead(retry)
	}
	d.deadlines.Set(dlg.Id, timers.Earliest(
		dlg.Incoming.GetResend().GetAt(), dlg.Incoming.GetDeadline(),
		dlg.Invite.GetResend().GetAt(), dlg.Invite.GetDeadline(), dlg.Invite.GetByeAt(),
		dlg.Request.GetResend().GetAt(), dlg.Request.GetDeadline(),
		expiry(dlg), doubtDue(dlg), probeDue(dlg), retry, ahead(refreshDue(dlg))))
}

// retransmit follows timers A, E and G of RFC 3261 17.
func (d *Dialogs) retransmit(dlg *model.Dialog) {
	due := func(r *model.Resend, longest int64) bool {
		if !timers.Due(r.GetAt(), d.now) {
			return false
		}
		r.At, r.Interval = 0, min(2*r.Interval, longest)
		if r.Interval != 0 {
			r.At = d.now + r.Interval
		}
		return true
	}
	if in := dlg.Incoming; due(in.GetResend(), t2) {
		if tx := d.transactions[in.Transaction]; tx != nil {
			d.send(in.Flow, wire.Response(tx.Status, tx.Reason, in.Head, tx.Contact, tx.Tail))
		}
	}
	if due(dlg.Invite.GetResend(), TransactionTimeout) {
		d.sendAgain(dlg, dlg.Invite.Data)
	}
	if due(dlg.Request.GetResend(), t2) {
		d.sendAgain(dlg, dlg.Request.Data)
	}
}

// onTimeout acts on the first timeout that has come, and reports whether there was one.
// An unanswered request in a dialog ends nothing by itself: only the leg's expiry does.
func (d *Dialogs) onTimeout(dlg *model.Dialog) bool {
	timeout := call.Failed{Leg: dlg.Id, Response: &model.Message{Status: 408}}
	switch in := dlg.Incoming; {
	case timers.Due(in.GetDeadline(), d.now) && in.Withheld != nil:
		d.endCorrection(dlg)
	case timers.Due(in.GetDeadline(), d.now):
		if in.Status == 200 && !in.Orphaned {
			d.emitAndRelease(dlg, call.Ended{Leg: dlg.Id}) // RFC 3261 13.3.1.4
		}
		dlg.Incoming = nil
	case timers.Due(dlg.Invite.GetDeadline(), d.now):
		dlg.Invite = nil
		if !dlg.Established {
			d.emitAndRelease(dlg, timeout)
		}
	case timers.Due(dlg.Request.GetDeadline(), d.now):
		d.repeatByeIfCutOff(dlg)
		dlg.Request = nil
		if isStandalone(dlg) {
			d.emitAndRelease(dlg, timeout)
		}
	case timers.Due(dlg.Invite.GetByeAt(), d.now):
		d.sendEarlyBye(dlg)
	case dlg.Released && timers.Due(dlg.RetryAt, d.now):
		dlg.RetryAt = 0 // So that terminate takes its next step.
	case timers.Due(expiry(dlg), d.now), timers.Due(doubtDue(dlg), d.now):
		d.emitAndRelease(dlg, call.Ended{Leg: dlg.Id, Lost: true})
	case timers.Due(probeDue(dlg), d.now):
		dlg.Request = d.sendRequest(dlg, wire.OPTIONS, nil, nil)
	default:
		return false
	}
	return true
}

func doubtDue(dlg *model.Dialog) int64 {
	if !isRunning(dlg) {
		return 0
	}
	return dlg.DoubtUntil
}

func (d *Dialogs) markAlive(dlg *model.Dialog) {
	dlg.HeardAt, dlg.SilentSince, dlg.DoubtUntil = d.now, 0, 0
}

// MediaHeard takes a voice or floor packet as a sign of life. A leg whose signalling is in doubt then lasts for as long as it sends.
func (d *Dialogs) MediaHeard(leg uint64, now int64) {
	d.now = now
	if dlg := d.dialogs[leg]; dlg != nil && isRunning(dlg) && dlg.SilentSince != 0 {
		dlg.HeardAt = now
		d.persist(dlg)
	}
}

func isRunning(dlg *model.Dialog) bool { return dlg.Established && !dlg.Released }

// expiry returns when the leg ends for want of a sign of life, or 0.
func expiry(dlg *model.Dialog) int64 {
	if !isRunning(dlg) {
		return 0
	}
	var silent, expired int64
	if dlg.SilentSince != 0 {
		silent = max(dlg.HeardAt+giveUpAfter, dlg.SilentSince+minProbingTime)
	}
	if dlg.Interval != 0 && !dlg.WeRefresh {
		expired = dlg.RefreshedAt + dlg.Interval - min(TransactionTimeout, dlg.Interval/3) // RFC 4028 10
	}
	if expired != 0 && silent != 0 { // The peer's refresh cannot get through, so its absence says nothing.
		expired = max(expired, dlg.HeardAt+probeAfter)
	}
	return timers.Earliest(silent, expired)
}

func probeDue(dlg *model.Dialog) int64 {
	if !isRunning(dlg) || dlg.Usage != wire.INVITE || dlg.Interval != 0 || dlg.Invite != nil || dlg.Request != nil || dlg.Incoming != nil {
		return 0
	}
	return max(dlg.HeardAt+probeAfter, dlg.RetryAt)
}
