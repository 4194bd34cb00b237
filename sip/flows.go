package sip

import (
	"slices"

	"holdfast/internal/call"
	"holdfast/internal/model"
)

// Keeping a leg reachable when its edge dies, or its device registers elsewhere.

// orphanWait is how long an ACK may still arrive after our 200 was sent again by another flow.
const orphanWait = 100

// Devices returns those of a user's bindings that can be sent to, newest first.
func Devices(env Environment, user string) (devices []*model.Binding) {
	for _, b := range env.Bindings(user) {
		if usable(env, b.Flow) != nil {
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

// usable returns the flow or, if its edge is dead, the way to the same address
// from this node. A connection has no such substitute, and gives nil, unless it is a core's over TCP.
func usable(env Environment, flow *model.Flow) *model.Flow {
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
func (m *Dialogs) Repair(leg uint64, now int64) bool {
	m.now = now
	d := m.dialogs[leg]
	if d == nil || !m.repair(d) {
		return false
	}
	m.settle(d)
	return true
}

// WithDeadEdge returns the legs whose edge is dead.
func (m *Dialogs) WithDeadEdge() (legs []uint64) {
	for id, d := range m.dialogs {
		if _, alive := m.env.Edge(d.Flow); !alive {
			legs = append(legs, id)
		}
	}
	slices.Sort(legs)
	return legs
}

// repair reports whether it changed the dialog.
func (m *Dialogs) repair(d *model.Dialog) bool {
	if d.Flow.Trunk() {
		return false
	}
	_, alive := m.env.Edge(d.Flow)
	if b := m.newBinding(d, alive); b != nil {
		d.Registered = b.Flow
		if d.Established && !sameWay(b.Flow, d.Flow) {
			d.Target, d.Told = b.Contact, nil
		}
		m.move(d, usable(m.env, b.Flow))
		return true
	}
	switch flow := usable(m.env, d.Flow); {
	case alive, flow != nil && sameWay(flow, d.Flow):
		return false
	case flow != nil && (d.Established || d.Outgoing || !flow.Reliable()): // No answer can follow a request's connection.
		m.move(d, flow)
	case d.Established && d.SilentSince == 0:
		d.SilentSince = m.now // The call is kept, for the client to register again.
		m.orphan(d)
	case !d.Established && !d.Released:
		if d.Outgoing {
			m.end(d, call.FlowFailed{Leg: d.Id})
		} else {
			m.end(d, call.Ended{Leg: d.Id})
		}
		d.Invite, d.Request = nil, nil
	default:
		return false
	}
	return true
}

// identifyDevice notes the binding that a first request came from, if there is one.
func (m *Dialogs) identifyDevice(d *model.Dialog) {
	if d.Flow.Trunk() {
		d.Flow = d.Flow.Anywhere()
		return
	}
	for _, b := range m.env.Bindings(d.User) {
		if d.Instance == b.Instance || d.Instance == "" && !d.Flow.Core && d.Flow.Remote == b.Flow.Remote {
			d.Instance, d.Registered = b.Instance, b.Flow
			return
		}
	}
}

// newBinding returns the binding by which the leg's device has come back on
// another flow, or nil. Without +sip.instance, a device is known only by its host,
// which is good enough once its connection has failed.
func (m *Dialogs) newBinding(d *model.Dialog, alive bool) *model.Binding {
	if d.Instance == "" && (!d.Flow.Reliable() || alive && d.SilentSince == 0) {
		return nil
	}
	for _, b := range m.env.Bindings(d.User) {
		if b.Instance != d.Instance || d.Instance == "" && b.Flow.Host() != d.Flow.Host() {
			continue
		}
		if sameWay(b.Flow, d.Registered) || usable(m.env, b.Flow) == nil {
			return nil
		}
		return b
	}
	return nil
}

// sameWay ignores the incarnation, which matters only to a connection, whose number never recurs.
func sameWay(a, b *model.Flow) bool {
	return a.GetEdge() == b.GetEdge() && a.GetRemote() == b.GetRemote() && a.GetConnection() == b.GetConnection()
}

// move puts the dialog on another flow. The answers to our pending requests would
// go the old way, so those are abandoned; reconciling sends new ones.
func (m *Dialogs) move(d *model.Dialog, flow *model.Flow) {
	if d.Flow.Trunk() && d.Incoming != nil {
		d.Incoming.Flow = flow
	}
	if d.Flow.Trunk() || sameWay(d.Flow, flow) {
		return
	}
	d.Flow, d.RetryAt, d.Retries = flow, 0, 0
	if d.Request.GetMethod() == bye {
		d.Over = false
	}
	d.Request = nil
	switch inv := d.Invite; {
	case d.Usage == message && d.Outgoing:
		m.end(d, call.FlowFailed{Leg: d.Id})
	case inv != nil && !d.Established:
		m.end(d, call.FlowFailed{Leg: d.Id})
		inv.Resend = nil
		m.cancelInvite(d)
	case inv != nil:
		// If the peer answered this one or the last, it takes no other re-INVITE before the ACK.
		d.AckCseqs = append(d.AckCseqs[max(len(d.AckCseqs)-maxUnacknowledged+1, 0):], inv.Cseq)
		d.AckUntil, d.Invite = m.now+transactionLife, nil
	}
	m.repeatACK(d)

	in := d.Incoming
	if in == nil {
		return
	}
	in.Flow = flow
	if tx := m.transactions[in.Transaction]; tx.GetContact() != "" {
		tx.Contact = contactOf(d, m.address(d))
		m.journal.Put(tx)
	}
	if in.Status != 0 {
		// The peer may get either Contact.
		in.Resend.At, d.RetryAt, d.Told = m.now, m.now+orphanWait, nil
		m.orphan(d)
	}
}

// orphan stops waiting for an ACK that may have gone to a dead node.
func (m *Dialogs) orphan(d *model.Dialog) {
	if d.Incoming.GetStatus() != 0 {
		d.Incoming.Orphaned = true
	}
}
