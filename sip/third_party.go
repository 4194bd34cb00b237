package sip

import (
	"cmp"
	"holdfast/internal/codec/body"
	"holdfast/internal/model"
	"holdfast/sip/internal/wire"
	"slices"
	"strings"
)

// An IMS core registers its users with us as a third party. They are then reached through that core, which forks to their devices.

// thirdParty tells a core's REGISTER on a user's behalf from a user's own, which the core only passes on (TS 24.229 5.4.1.7).
func (r *received) thirdParty() bool {
	return r.Method == wire.REGISTER && r.Flow.Core && wire.IdentityIn(r.From) != wire.IdentityIn(r.To)
}

// enclosed returns the client's own REGISTER from the body of a third party's, or else that one itself.
func (r *received) enclosed() *received {
	b, _ := body.Decode(r.Header("content-type"), r.RawBody) // A faulty body encloses nothing.
	for _, part := range b.GetOthers() {
		if wire.FirstToken(part.ContentType) != "message/sip" {
			continue
		}
		inner := &received{}
		if inner.Parse(part.Content, r.Flow) == nil && inner.Status == 0 {
			return inner
		}
	}
	return r
}

// reachThrough makes a third party's contacts the route to the public identity, and returns the headers of the 200.
func reachThrough(r *received, wanted []*model.Binding, now int64) (headers wire.HeaderBuf) {
	headers = listBindings(wanted, 0, now)
	for _, b := range wanted {
		b.Contact, b.Instance, b.Path = r.identity, "", []string{"<" + strings.TrimSuffix(b.Contact, ";lr") + ";lr>"}
	}
	return headers
}

// noteCoreDevice names the device that a third party's REGISTER is about, if it encloses the device's own.
func noteCoreDevice(wanted []*model.Binding, device *received) {
	contact, _ := wire.Cut(device.Header("contact"), ',')
	if name := cmp.Or(wire.InstanceOf(contact), wire.AddressURI(contact)); name != "" && name != "*" {
		for _, b := range wanted {
			b.CoreDevices = []*model.CoreDevice{{Name: name, ExpiresAt: b.ExpiresAt}}
		}
	}
}

// keepCoreDevices makes a binding last as long as the last of the devices that share it, so that one can leave and the others stay.
// A REGISTER that names no device is about them all.
func keepCoreDevices(next, old *model.Binding, now int64) {
	if len(next.CoreDevices) == 0 {
		return
	}
	name := next.CoreDevices[0].Name
	devices := slices.DeleteFunc(slices.Clone(old.CoreDevices), func(d *model.CoreDevice) bool { return d.Name == name || d.ExpiresAt <= now })
	next.CoreDevices = append(next.CoreDevices[:1], devices[:min(len(devices), maxBindings-1)]...)
	for _, d := range next.CoreDevices {
		next.ExpiresAt = max(next.ExpiresAt, d.ExpiresAt)
	}
}
