package dialog

import (
	"slices"

	"holdfast/internal/call"
	"holdfast/internal/model"
	"holdfast/sip/internal/wire"
)

// Keeping a leg reachable when its edge dies, or its device registers elsewhere.

// lateACKWait is how long an ACK may still arrive after our 200 was sent again by another flow.
const lateACKWait = 100

// Devices returns those of a user's bindings that can be sent to, newest first.
func Devices(env Environment, user string) (devices []*model.Binding) {
	for _, b := range env.Bindings(user) {
		if usableFlow(env, b.Flow) != nil {
			devices = append(devices, b)
		}
	}
	return devices
}

// deviceAt returns the device with this contact, or for "" the newest, or nil.
func deviceAt(env Environment, user, contact string) *model.Binding {
	for _, b := range Devices(env, user) {
		if contact == "" || contact == b.Contact {
			return b
		}
	}
	return nil
}

// Destination returns the device or the inner service that an invitation is for, or nil.
func Destination(env Environment, e call.Invite) *model.Binding {
	if e.Inner {
		return &model.Binding{Contact: e.Contact, Flow: &model.Flow{Inner: true, InnerSlot: e.Slot}}
	}
	return deviceAt(env, e.User, e.Contact)
}

// usableFlow returns the flow or, if its edge is dead, a flow to the same address from this node.
// A connection has no such substitute, and gives nil. The exception is a core's over TCP, which we can open ourselves.
func usableFlow(env Environment, flow *model.Flow) *model.Flow {
	if _, alive := env.Edge(flow); alive {
		return flow
	}
	substitute := &model.Flow{Edge: env.Self(), Remote: flow.Remote, Core: flow.Core}
	if flow.Reliable() {
		if !flow.Core || flow.Secure() {
			return nil
		}
		substitute.Connection = model.AnyConnection
	}
	return substitute
}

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

// WithDeadEdge returns the legs whose edge is dead.
func (d *Dialogs) WithDeadEdge() (legs []uint64) {
	for id, dlg := range d.dialogs {
		if _, alive := d.env.Edge(dlg.Flow); !alive {
			legs = append(legs, id)
		}
	}
	slices.Sort(legs)
	return legs
}

// repair reports whether it changed the dialog.
func (d *Dialogs) repair(dlg *model.Dialog) bool {
	if dlg.Flow.Trunk() {
		return false
	}
	_, alive := d.env.Edge(dlg.Flow)
	if b := d.newBinding(dlg, alive); b != nil {
		dlg.Registered = b.Flow
		if dlg.Established && !sameFlow(b.Flow, dlg.Flow) {
			dlg.Target, dlg.Acked = b.Contact, nil
		}
		d.moveToFlow(dlg, usableFlow(d.env, b.Flow))
		return true
	}
	switch flow := usableFlow(d.env, dlg.Flow); {
	case alive, flow != nil && sameFlow(flow, dlg.Flow):
		return false
	case flow != nil && (dlg.Established || dlg.Outgoing || !flow.Reliable()):
		// This leaves out a first request that came on a connection: its response can go nowhere but on that connection.
		d.moveToFlow(dlg, flow)
	case dlg.Established && dlg.SilentSince == 0:
		dlg.SilentSince = d.now // The call is kept, for the client to register again.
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

// identifyDevice notes the binding that a first request came from, if there is one.
func (d *Dialogs) identifyDevice(dlg *model.Dialog) {
	if dlg.Flow.Trunk() {
		dlg.Flow = dlg.Flow.Anywhere()
		return
	}
	for _, b := range d.env.Bindings(dlg.User) {
		if dlg.Instance == b.Instance || dlg.Instance == "" && !dlg.Flow.Core && dlg.Flow.Remote == b.Flow.Remote {
			dlg.Instance, dlg.Registered = b.Instance, b.Flow
			return
		}
	}
}

// newBinding returns the binding by which the leg's device has come back on
// another flow, or nil. Without +sip.instance, a device is known only by its host,
// which is good enough once its connection has failed.
func (d *Dialogs) newBinding(dlg *model.Dialog, alive bool) *model.Binding {
	if dlg.Instance == "" && (!dlg.Flow.Reliable() || alive && dlg.SilentSince == 0) {
		return nil
	}
	for _, b := range d.env.Bindings(dlg.User) {
		if b.Instance != dlg.Instance || dlg.Instance == "" && b.Flow.Host() != dlg.Flow.Host() {
			continue
		}
		if sameFlow(b.Flow, dlg.Registered) || usableFlow(d.env, b.Flow) == nil {
			return nil
		}
		return b
	}
	return nil
}

// sameFlow ignores the incarnation. That matters only to a connection, and no connection number is used in two runs of a node.
func sameFlow(a, b *model.Flow) bool {
	return a.GetEdge() == b.GetEdge() && a.GetRemote() == b.GetRemote() && a.GetConnection() == b.GetConnection()
}

// moveToFlow puts the dialog on another flow. The answers to our pending requests would
// go the old way, so those are abandoned; reconciling sends new ones.
func (d *Dialogs) moveToFlow(dlg *model.Dialog, flow *model.Flow) {
	if dlg.Flow.Trunk() && dlg.Incoming != nil {
		dlg.Incoming.Flow = flow
	}
	if dlg.Flow.Trunk() || sameFlow(dlg.Flow, flow) {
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
		// If the peer answered this one or the last, it takes no other re-INVITE before the ACK.
		dlg.AckCseqs = append(dlg.AckCseqs[max(len(dlg.AckCseqs)-maxUnacknowledged+1, 0):], inv.Cseq)
		dlg.AckUntil, dlg.Invite = d.now+TransactionTimeout, nil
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

// stopAwaitingACK stops waiting for an ACK that may have gone to a dead node.
func (d *Dialogs) stopAwaitingACK(dlg *model.Dialog) {
	if dlg.Incoming.GetStatus() != 0 {
		dlg.Incoming.Orphaned = true
	}
}
