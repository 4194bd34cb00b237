package dialog

import (
	"cmp"
	"slices"

	"holdfast/internal/call"
	"holdfast/internal/model"
	"holdfast/sip/internal/wire"
)

// Keeping a leg reachable when its edge dies or comes back, or its device registers elsewhere.

// lateACKWait is how long an ACK may still arrive after our 200 was sent again by another flow.
const lateACKWait = 100

// Repair gives the leg a working flow, if it needs one and there is one. It reports whether the leg changed.
func (d *Dialogs) Repair(leg uint64, now int64) bool {
	d.now = now
	dlg := d.dialogs[leg]
	if dlg == nil || !d.repair(dlg) {
		return false
	}
	d.persist(dlg)
	return true
}

// WithDeadEdge returns the legs whose edge is dead, and those on a stand-in whose own edge is back.
// It also returns, once, each leg that was not Free for a dead edge. If that is back with the same flow, nothing else wakes the leg.
func (d *Dialogs) WithDeadEdge() (legs []uint64) {
	for id, dlg := range d.dialogs {
		_, alive := d.env.Edge(dlg.Flow)
		if !alive || d.ownFlowIsBack(dlg) || d.awaitingEdge[id] {
			legs = append(legs, id)
		}
	}
	clear(d.awaitingEdge)
	slices.Sort(legs)
	return legs
}

func (d *Dialogs) ownFlowIsBack(dlg *model.Dialog) bool {
	if dlg.OwnFlow == nil {
		return false
	}
	_, alive := d.env.Edge(dlg.OwnFlow)
	return alive
}

// RepeatOnConnections sends the unanswered requests on connections again. Nothing else would,
// and one is lost on its way to the edge if the link between the nodes is replaced at that moment.
func (d *Dialogs) RepeatOnConnections(now int64) {
	d.now = now
	for _, dlg := range d.dialogs {
		if dlg.Flow.Reliable() && dlg.Flow.Edge != d.env.Self() && !dlg.Flow.Trunk() {
			d.repeatNow(dlg)
		}
	}
}

func (d *Dialogs) repeatNow(dlg *model.Dialog) {
	for _, resend := range [...]*model.Resend{dlg.Incoming.GetResend(), dlg.Invite.GetResend(), dlg.Request.GetResend()} {
		if resend != nil {
			resend.At = d.now
		}
	}
	d.schedule(dlg)
}

// repair reports whether it changed the dialog.
func (d *Dialogs) repair(dlg *model.Dialog) bool {
	if dlg.Flow.Trunk() {
		return false
	}
	if d.ownFlowIsBack(dlg) {
		d.moveToFlow(dlg, dlg.OwnFlow)
		return true
	}
	_, alive := d.env.Edge(dlg.Flow)
	if b := d.newBinding(dlg, alive); b != nil {
		if dlg.KeysOverTls && !b.Flow.Secure() {
			return d.endRatherThanExposeKeys(dlg)
		}
		dlg.Registered = b.Flow
		if dlg.Established && !b.Flow.Same(dlg.Flow) {
			dlg.Target, dlg.Acked = b.Contact, nil
		}
		d.moveToOwnOrStandIn(dlg, b.Flow)
		return true
	}
	switch flow := usableFlow(d.env, dlg.Flow); {
	case alive, flow != nil && flow.Same(dlg.Flow):
		return false
	case flow != nil && (dlg.Established || dlg.Outgoing || !flow.Reliable()):
		// This leaves out a first request that came on a connection: its response can go nowhere but on that connection.
		d.moveToOwnOrStandIn(dlg, cmp.Or(dlg.OwnFlow, dlg.Flow))
	case dlg.Established && dlg.SilentSince == 0:
		// The call is kept, for the client to register again. If the edge is only frozen, a re-INVITE must end this silence.
		dlg.HeardAt, dlg.SilentSince, dlg.Acked = d.now, d.now, nil
		d.stopAwaitingACK(dlg)
	case !dlg.Established && !dlg.Released:
		if dlg.Outgoing {
			d.emitAndRelease(dlg, call.FlowFailed{Leg: dlg.Id})
		} else {
			d.emitAndRelease(dlg, call.Ended{Leg: dlg.Id})
		}
		dlg.Invite, dlg.Request = nil, nil
	default:
		return false
	}
	return true
}

// endRatherThanExposeKeys is for a device that has come back without TLS, where our next SDP would give the leg's key away.
// The leg ends at once, so that the device can be invited anew, or told of an emergency by MESSAGE. It reports whether the leg changed.
func (d *Dialogs) endRatherThanExposeKeys(dlg *model.Dialog) bool {
	switch {
	case dlg.Released:
		return false
	case dlg.Outgoing && !dlg.Established:
		d.emitAndRelease(dlg, call.FlowFailed{Leg: dlg.Id})
	default:
		d.emitAndRelease(dlg, call.Ended{Leg: dlg.Id, Lost: true})
	}
	return true
}

// identifyDevice notes the binding that a first request came from, if there is one.
func (d *Dialogs) identifyDevice(dlg *model.Dialog) {
	if dlg.Flow.Trunk() {
		dlg.Flow = dlg.Flow.Anywhere()
		return
	}
	for _, b := range d.env.Bindings(dlg.User) {
		if isDeviceOf(dlg, b) || dlg.Instance == "" && !dlg.Flow.Core && dlg.Flow.Remote == b.Flow.Remote {
			dlg.Instance, dlg.Registered = b.Instance, b.Flow
			return
		}
	}
}

// newBinding returns the binding that the leg should move to, or nil. That is one by which its device has come back
// on another flow or, if the leg's flow has failed, any of the device's that works. alive is for the leg's edge.
func (d *Dialogs) newBinding(dlg *model.Dialog, alive bool) *model.Binding {
	bindings := d.bindingsOf(dlg, alive)
	closed := slices.ContainsFunc(bindings, func(b *model.Binding) bool { return b.Closed && b.Flow.Same(dlg.Flow) })
	failed := !alive || closed || dlg.OwnFlow != nil
	known := slices.ContainsFunc(bindings, func(b *model.Binding) bool { return b.Flow.Same(dlg.Registered) })
	if known && !failed {
		return nil
	}
	for _, b := range bindings {
		if isPresent := known && b.Flow.Same(dlg.Flow); works(d.env, b) && !isPresent {
			return b
		}
	}
	if !known && len(bindings) > 0 && !bindings[0].Closed && usableFlow(d.env, bindings[0].Flow) != nil {
		return bindings[0]
	}
	return nil
}

// bindingsOf returns the bindings of the leg's device, newest first. A device with no +sip.instance usually has a new
// Contact on each connection, so it is known only by its host. That is good enough once its connection has failed.
func (d *Dialogs) bindingsOf(dlg *model.Dialog, alive bool) (bindings []*model.Binding) {
	byHost := dlg.Instance == "" && dlg.Flow.Reliable() && (!alive || dlg.SilentSince != 0)
	if dlg.Instance == "" && !byHost && (dlg.Flow.Core || dlg.Registered == nil) {
		return nil
	}
	for _, b := range d.env.Bindings(dlg.User) {
		switch {
		case byHost && b.Instance == "" && b.Flow.Host() == dlg.Flow.Host():
			return []*model.Binding{b}
		case isDeviceOf(dlg, b):
			bindings = append(bindings, b)
		}
	}
	return bindings
}

// moveToOwnOrStandIn puts the dialog on a flow of the peer's, or on a stand-in while the edge of that flow is dead.
func (d *Dialogs) moveToOwnOrStandIn(dlg *model.Dialog, own *model.Flow) {
	flow := usableFlow(d.env, own)
	d.moveToFlow(dlg, flow)
	dlg.OwnFlow = displaced(own, flow)
}

// moveToFlow puts the dialog on another flow. The answers to our pending requests would
// go the old way, so those are abandoned; reconciling sends new ones.
func (d *Dialogs) moveToFlow(dlg *model.Dialog, flow *model.Flow) {
	if dlg.Flow.Trunk() && dlg.Incoming != nil {
		dlg.Incoming.Flow = flow
	}
	dlg.OwnFlow = nil
	if dlg.Flow.Trunk() || dlg.Flow.Same(flow) {
		return
	}
	dlg.Flow, dlg.RetryAt, dlg.Retries = flow, 0, 0
	if dlg.Request.GetMethod() == wire.BYE {
		dlg.Over = false
	}
	dlg.Request = nil
	switch inv := dlg.Invite; {
	case dlg.Usage == wire.MESSAGE && dlg.Outgoing:
		d.emitAndRelease(dlg, call.FlowFailed{Leg: dlg.Id})
	case inv != nil && !dlg.Established:
		d.emitAndRelease(dlg, call.FlowFailed{Leg: dlg.Id})
		inv.Resend = nil
		d.cancelInvite(dlg)
	case inv != nil:
		d.abandonReinvite(dlg)
	}
	d.repeatACK(dlg)

	in := dlg.Incoming
	if in == nil {
		return
	}
	in.Flow = flow
	if tx := d.transactions[in.Transaction]; tx.GetContact() != "" {
		tx.Contact = wire.ContactOf(dlg, d.localAddress(dlg))
		d.journal.Put(tx)
	}
	if in.Status != 0 {
		// The peer may get our response with the old Contact or with the new one, so we no longer know which address it has.
		in.Resend.At, dlg.RetryAt, dlg.Acked = d.now, d.now+lateACKWait, nil
		d.stopAwaitingACK(dlg)
	}
}

// abandonReinvite stops repeating our re-INVITE. A late 2xx to it is acknowledged, and its SDP ignored.
func (d *Dialogs) abandonReinvite(dlg *model.Dialog) {
	// If the peer answered this one or the last, it takes no other re-INVITE before the ACK.
	dlg.AckCseqs = append(dlg.AckCseqs[max(len(dlg.AckCseqs)-maxUnacknowledged+1, 0):], dlg.Invite.Cseq)
	dlg.AckUntil, dlg.Invite = d.now+TransactionTimeout, nil
}

// stopAwaitingACK stops waiting for an ACK that may have gone to a dead node.
func (d *Dialogs) stopAwaitingACK(dlg *model.Dialog) {
	if dlg.Incoming.GetStatus() != 0 {
		dlg.Incoming.Orphaned = true
	}
}
