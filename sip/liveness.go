package sip

import (
	"holdfast/internal/call"
	"holdfast/internal/machine/timers"
	"holdfast/internal/model"
)

// All that happens because time passes: retransmissions, timeouts, session timers and probes.

const (
	// Seconds, as in the headers (RFC 4028 4).
	defaultSessionExpires = 1800
	minSessionExpires     = 90
	// A partner that is gone holds many legs at once, so those are refreshed sooner.
	partnerSessionExpires = 180

	// A leg with no session timer is probed after this much silence.
	probeAfter = 60 * model.Second
	// A leg ends when nothing was heard for giveUpAfter, and we have tried for at least tryFor.
	giveUpAfter = 120 * model.Second
	tryFor      = giveUpAfter - probeAfter
)

// Next returns when Tick is next due.
func (m *Dialogs) Next() int64 { return min(m.deadlines.Next(), m.expiries.Next()) }

// Tick acts on one deadline that has come, and reports whether there was one.
func (m *Dialogs) Tick(now int64) bool {
	m.now = now
	if id, ok := m.expiries.Pop(now); ok {
		m.journal.Delete(m.transactions[id])
		delete(m.transactions, id)
		return true
	}
	id, ok := m.deadlines.Pop(now)
	if !ok {
		return false
	}
	d := m.dialogs[id]
	if m.repair(d) || m.expire(d) {
		m.settle(d)
		return true
	}
	m.retransmit(d)
	m.arm(d)
	m.out.Touched = append(m.out.Touched, d.Id)
	return true
}

func (m *Dialogs) arm(d *model.Dialog) {
	// A retry or a refresh only wakes the leg to be reconciled, so it counts while it lies ahead.
	ahead := func(at int64) int64 {
		if at <= m.now {
			return 0
		}
		return at
	}
	retry := d.RetryAt // A released leg has nobody to reconcile it, so expire takes its turn.
	if !d.Released {
		retry = ahead(retry)
	}
	m.deadlines.Set(d.Id, timers.Earliest(
		d.Incoming.GetResend().GetAt(), d.Incoming.GetDeadline(),
		d.Invite.GetResend().GetAt(), d.Invite.GetDeadline(), d.Invite.GetByeAt(),
		d.Request.GetResend().GetAt(), d.Request.GetDeadline(),
		lapse(d), probeDue(d), retry, ahead(refreshDue(d))))
}

// retransmit follows timers A, E and G of RFC 3261 17.
func (m *Dialogs) retransmit(d *model.Dialog) {
	due := func(r *model.Resend, longest int64) bool {
		if !timers.Due(r.GetAt(), m.now) {
			return false
		}
		r.At, r.Interval = 0, min(2*r.Interval, longest)
		if r.Interval != 0 {
			r.At = m.now + r.Interval
		}
		return true
	}
	if in := d.Incoming; due(in.GetResend(), t2) {
		if tx := m.transactions[in.Transaction]; tx != nil {
			m.send(in.Flow, response(tx.Status, tx.Reason, in.Head, tx.Contact, tx.Tail))
		}
	}
	if due(d.Invite.GetResend(), transactionLife) {
		m.send(d.Flow, d.Invite.Data)
	}
	if due(d.Request.GetResend(), t2) {
		m.send(d.Flow, d.Request.Data)
	}
}

// expire acts on the first timeout that has come, and reports whether there was one.
// An unanswered request in a dialog ends nothing by itself: only lapse does.
func (m *Dialogs) expire(d *model.Dialog) bool {
	timeout := call.Failed{Leg: d.Id, Response: &model.Message{Status: 408}}
	switch in := d.Incoming; {
	case timers.Due(in.GetDeadline(), m.now) && in.Withheld != nil:
		m.endCorrection(d)
	case timers.Due(in.GetDeadline(), m.now):
		if in.Status == 200 && !in.Orphaned {
			m.end(d, call.Ended{Leg: d.Id}) // RFC 3261 13.3.1.4
		}
		d.Incoming = nil
	case timers.Due(d.Invite.GetDeadline(), m.now):
		d.Invite = nil
		if !d.Established {
			m.end(d, timeout)
		}
	case timers.Due(d.Request.GetDeadline(), m.now):
		d.Request = nil
		if single(d) {
			m.end(d, timeout)
		}
	case timers.Due(d.Invite.GetByeAt(), m.now):
		m.byeEarly(d)
	case d.Released && timers.Due(d.RetryAt, m.now):
		d.RetryAt = 0 // Time to wind down further.
	case timers.Due(lapse(d), m.now):
		m.end(d, call.Ended{Leg: d.Id})
	case timers.Due(probeDue(d), m.now):
		d.Request = m.begin(d, options, nil, nil)
	default:
		return false
	}
	return true
}

func (m *Dialogs) hear(d *model.Dialog) { d.HeardAt, d.SilentSince = m.now, 0 }

func running(d *model.Dialog) bool { return d.Established && !d.Released }

// lapse returns when the leg ends for want of a sign of life, or 0.
func lapse(d *model.Dialog) int64 {
	if !running(d) {
		return 0
	}
	var silent, expired int64
	if d.SilentSince != 0 {
		silent = max(d.HeardAt+giveUpAfter, d.SilentSince+tryFor)
	}
	if d.Interval != 0 && !d.WeRefresh {
		expired = d.RefreshedAt + d.Interval - min(transactionLife, d.Interval/3) // RFC 4028 10
	}
	return timers.Earliest(silent, expired)
}

func probeDue(d *model.Dialog) int64 {
	if !running(d) || d.Usage != invite || d.Interval != 0 || d.Invite != nil || d.Request != nil || d.Incoming != nil {
		return 0
	}
	return max(d.HeardAt+probeAfter, d.RetryAt)
}

func refreshDue(d *model.Dialog) int64 {
	if !running(d) || d.Interval == 0 || !d.WeRefresh {
		return 0
	}
	return d.RefreshedAt + d.Interval/2
}

// negotiateTimer chooses the session timer for the peer's request (RFC 4028 9).
func negotiateTimer(in *model.Incoming, req *model.Message) {
	if !req.SupportsTimer {
		return
	}
	in.SessionExpires, in.WeRefresh = req.SessionExpires, req.Refresher == "uas"
	if in.SessionExpires == 0 {
		in.SessionExpires = max(defaultSessionExpires, req.MinSe)
	}
}

// startTimer starts the negotiated timer, and adds it to the headers of our 200.
func (m *Dialogs) startTimer(d *model.Dialog, in *model.Incoming, headers lines) lines {
	d.Interval, d.WeRefresh, d.RefreshedAt = int64(in.SessionExpires)*model.Second, in.WeRefresh, m.now
	if d.Interval == 0 {
		return headers
	}
	refresher := ";refresher=uac"
	if d.WeRefresh {
		refresher = ";refresher=uas"
	}
	return headers.add("Require", "timer").add("Session-Expires", number(in.SessionExpires), refresher)
}

// offerTimer returns the headers that keep the session timer as it is through a re-INVITE of ours.
func offerTimer(d *model.Dialog) lines {
	if d.Interval == 0 {
		return nil
	}
	refresher := ";refresher=uas"
	if d.WeRefresh {
		refresher = ";refresher=uac"
	}
	return lines{}.add("Session-Expires", number(uint32(d.Interval/model.Second)), refresher)
}

// adoptTimer takes the session timer from the 2xx to our INVITE (RFC 4028 7.2).
func (m *Dialogs) adoptTimer(d *model.Dialog, res *model.Message) {
	d.Interval, d.WeRefresh, d.RefreshedAt = 0, res.Refresher != "uas", m.now
	if res.SessionExpires != 0 {
		d.Interval = int64(max(res.SessionExpires, minSessionExpires)) * model.Second
	}
}
