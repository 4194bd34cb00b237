package dialog

import (
	"slices"

	"holdfast/internal/call"
	"holdfast/internal/model"
)

// The ways to a user's devices.
//
// A device's own flows are those that it has registered, and the one that it last used in a dialog. When the node of a UDP flow
// is down, this node sends to the same address in its place. That is only a stand-in: a NAT drops it, since the device never sent here.

// Devices returns a binding for each of a user's devices that can be sent to, newest first.
func Devices(env Environment, user string) (devices []*model.Binding) {
	for _, b := range env.Bindings(user) {
		if b.Closed || usableFlow(env, b.Flow) == nil {
			continue
		}
		known := slices.IndexFunc(devices, func(other *model.Binding) bool { return sameDevice(b, other) })
		switch {
		case known < 0:
			devices = append(devices, b)
		case !works(env, devices[known]) && works(env, b):
			devices[known] = b
		}
	}
	return devices
}

// sameDevice reports whether two bindings are flows of one device (RFC 5626 4.2).
func sameDevice(a, b *model.Binding) bool { return a.Instance != "" && a.Instance == b.Instance }

// works reports whether a binding's own flow can be sent on.
func works(env Environment, b *model.Binding) bool {
	_, alive := env.Edge(b.Flow)
	return alive && !b.Closed
}

// deviceAt returns the device that has registered this contact, or for "" the newest, or nil.
func deviceAt(env Environment, user, contact string) *model.Binding {
	devices := Devices(env, user)
	for _, device := range devices {
		if contact == "" || contact == device.Contact {
			return device
		}
	}
	for _, b := range env.Bindings(user) { // The contact may be that of another flow of the device.
		if i := slices.IndexFunc(devices, func(device *model.Binding) bool { return sameDevice(b, device) }); b.Contact == contact && i >= 0 {
			return devices[i]
		}
	}
	return nil
}

// Destination returns the device or the inner service that an invitation is for, or nil.
func Destination(env Environment, e call.Invite) *model.Binding {
	if e.Gateway != nil {
		return gatewayBinding(env, e.Gateway)
	}
	if e.Inner {
		return &model.Binding{Contact: e.Contact, Flow: &model.Flow{Inner: true, InnerSlot: e.Slot}}
	}
	return deviceAt(env, e.User, e.Contact)
}

// usableFlow returns the flow or, if its edge is dead, a stand-in.
// A connection has none, and gives nil. The exceptions are a gateway's, and a core's over TCP, which we can open ourselves.
func usableFlow(env Environment, flow *model.Flow) *model.Flow {
	if _, alive := env.Edge(flow); alive {
		return flow
	}
	standIn := &model.Flow{Edge: env.Self(), Remote: flow.Remote, Core: flow.Core, Gateway: flow.Gateway, Tls: flow.Tls}
	if flow.Reliable() {
		if flow.Gateway == "" && (!flow.Core || flow.Secure()) {
			return nil
		}
		standIn.Connection = model.AnyConnection
	}
	return standIn
}

// displaced returns the flow that a stand-in has displaced and that can come back, or nil.
func displaced(own, used *model.Flow) *model.Flow {
	if own.Reliable() || own.Same(used) {
		return nil
	}
	return own
}

// isDeviceOf reports whether a binding is certainly the leg's device. Without +sip.instance, the registrar too goes by the Contact.
func isDeviceOf(dlg *model.Dialog, b *model.Binding) bool {
	return b.Instance == dlg.Instance && (dlg.Instance != "" || b.Contact == dlg.Target)
}

// otherFlows returns the working flows that the leg's device has registered beside the leg's own. Those of another transport
// are left out, because a request's Via names one.
func (d *Dialogs) otherFlows(dlg *model.Dialog) (flows []*model.Flow) {
	if dlg.Flow.Trunk() || dlg.Flow.Core {
		return nil
	}
	for _, b := range d.env.Bindings(dlg.User) {
		if isDeviceOf(dlg, b) && !b.Flow.Same(dlg.Flow) && b.Flow.Transport() == dlg.Flow.Transport() && works(d.env, b) {
			flows = append(flows, b.Flow)
		}
	}
	return flows
}

// sendToPeer sends a request of ours. Beside a stand-in it also tries the peer's own flow, since
// a node that counts as down may still carry messages, as it does for some seconds while it leaves.
func (d *Dialogs) sendToPeer(dlg *model.Dialog, data []byte) {
	d.send(dlg.Flow, data)
	if dlg.OwnFlow != nil {
		d.send(dlg.OwnFlow, data)
	}
}

// sendAgain repeats a request on every flow of the device. A flow can fail with no sign, as when a NAT forgets it.
func (d *Dialogs) sendAgain(dlg *model.Dialog, data []byte) {
	d.sendToPeer(dlg, data)
	for _, flow := range d.otherFlows(dlg) {
		d.send(flow, data)
	}
}

// answeredOn notes the flow of a response, which has thus been shown to work.
func (d *Dialogs) answeredOn(dlg *model.Dialog, res *model.Message) {
	isLocalFailure := res.Status == 480 || res.Status == 503 // The edge gives these for a connection that has closed.
	switch {
	case dlg.Flow.Same(res.Flow):
		dlg.OwnFlow = nil
	case !isLocalFailure && slices.ContainsFunc(d.otherFlows(dlg), res.Flow.Same):
		dlg.Flow, dlg.OwnFlow, dlg.Registered = res.Flow, nil, res.Flow
	}
}
