package sip

import (
	"math"
	"slices"
	"strings"
	"time"

	"holdfast/internal/model"
	"holdfast/sip/internal/wire"
)

// The bindings that a REGISTER asks for, and those that its 200 lists (RFC 3261 10.3).

// readBindings returns a REGISTER's contacts. One that is to be removed has expired already.
func readBindings(r *received, now int64) (wanted []*model.Binding, removeAll bool, err *wire.StatusError) {
	contacts := r.HeaderList("contact")
	if slices.Contains(contacts, "*") {
		if len(contacts) > 1 || r.Expires == nil || *r.Expires != 0 {
			return nil, false, wire.BadRequest("Contact * must stand alone, with Expires 0")
		}
		return nil, true, nil
	}
	if len(contacts) > maxBindings {
		return nil, false, wire.BadRequest("more than %d contacts", maxBindings)
	}
	longest := uint32(maxRegistration)
	if r.thirdParty() { // The core has promised its own expiry to the user already, and some ignore a shorter one in our answer.
		longest = math.MaxUint32
	}
	for _, contact := range contacts {
		if err := wire.CheckContact(contact); err != nil {
			return nil, false, err
		}
		seconds := uint32(maxRegistration)
		value, _ := wire.AddressParam(contact, "expires")
		if own, ok := wire.LeadingNumber(value); ok {
			seconds = own
		} else if r.Expires != nil {
			seconds = *r.Expires
		}
		wanted = append(wanted, &model.Binding{
			Contact: wire.AddressURI(contact), Instance: wire.InstanceOf(contact), Flow: r.Flow, Path: r.HeaderList("path"),
			CallId: r.CallId, Cseq: r.Cseq, PasswordStamp: r.password, RegId: regID(r, contact),
			Plain:     !r.thirdParty() && !offersMCPTT(contact) && !strings.Contains(contact, "mcdata"),
			ExpiresAt: now + int64(min(seconds, longest))*model.Second,
		})
	}
	return wanted, false, nil
}

// regID returns the number of a contact's flow, or 0 for a device that keeps only one (RFC 5626 6).
func regID(r *received, contact string) uint32 {
	value, _ := wire.AddressParam(contact, "reg-id")
	number, _ := wire.LeadingNumber(value)
	if wire.InstanceOf(contact) == "" || r.thirdParty() {
		return 0
	}
	return number
}

// merge puts the wanted bindings first, in place of the same devices' old ones (RFC 5626 6), and drops the expired.
func merge(bindings, wanted []*model.Binding, now int64) []*model.Binding {
	for _, w := range wanted {
		w = w.CloneVT() // The directory may ask for this change again, on other bindings.
		bindings = slices.DeleteFunc(bindings, func(b *model.Binding) bool {
			if b.Instance != w.Instance || w.Instance == "" && b.Contact != w.Contact {
				return false
			}
			w.AutomaticAnswer = b.AutomaticAnswer
			keepCoreDevices(w, b, now)
			isAnotherFlow := b.RegId != 0 && w.RegId != 0 && b.RegId != w.RegId
			return !isAnotherFlow
		})
		bindings = slices.Insert(bindings, 0, w)
	}
	bindings = slices.DeleteFunc(bindings, func(b *model.Binding) bool { return b.ExpiresAt <= now })
	return bindings[:min(len(bindings), maxBindings)]
}

// listBindings returns the Contacts of a 200. natExpires is as in EdgeConfig.
func listBindings(bindings []*model.Binding, natExpires time.Duration, now int64) (headers wire.HeaderBuf) {
	for _, b := range bindings {
		parameters := ""
		if b.Instance != "" {
			parameters = ";+sip.instance=" + wire.Quote("<"+b.Instance+">")
		}
		if b.RegId != 0 {
			parameters += ";reg-id=" + wire.Number(b.RegId)
		}
		left := b.ExpiresAt - now
		if natExpires != 0 && isStrandedWithItsNode(b) {
			left = min(left, natExpires.Milliseconds())
		}
		headers = headers.Add("Contact", "<", b.Contact, ">", parameters, ";expires=", wire.Number(uint32((left+model.Second-1)/model.Second)))
	}
	return headers
}

// isStrandedWithItsNode reports whether a device could not be reached if its node died, and would find that out only by its next REGISTER.
// The 200 asks it for that REGISTER sooner. Its binding lasts as long as it asked all the same, in case it does not read the answer.
// A floating address saves only a datagram flow: a plain phone does not register again when its connection is reset.
func isStrandedWithItsNode(b *model.Binding) bool {
	return b.BehindNAT() && b.RegId == 0 && (b.Flow.Floating == "" || b.Flow.Reliable())
}
