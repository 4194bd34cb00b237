package sip

import (
	"context"
	"slices"
	"strings"
	"time"

	"holdfast/internal/codec/body"
	"holdfast/internal/model"
	"holdfast/sip/internal/wire"
)

const (
	maxRegistration = 3600 // Seconds; also the default.
	maxBindings     = model.MaxBindings
	// flowTimer is how often a client of RFC 5626 is asked for a keep-alive, in seconds.
	flowTimer = "120"
)

// register is the registrar (RFC 3261 10.3).
func (e *Edge) register(r *received, system *model.System) *wire.StatusError {
	if !r.toAddress() && !strings.EqualFold(r.RequestURI.Host, system.Domain) && !r.thirdParty() {
		return &wire.StatusError{Status: 404, Cause: "this registrar serves " + system.Domain}
	}
	if wire.IdentityIn(r.To) == "" {
		return wire.BadRequest("the To of a REGISTER is no sip: or tel: identity")
	}
	if fault := e.identify(r, system); fault != nil {
		return fault
	}
	if wire.IdentityIn(r.To) != r.identity {
		return &wire.StatusError{Status: 403, Cause: "a user may register only its own public identity"}
	}
	if fault := e.chargeUser(r, false); fault != nil {
		return fault
	}
	now := time.Now().UnixMilli()
	wanted, removeAll, fault := readBindings(r, now)
	if fault != nil {
		return fault
	}
	device := r // Whose Contact and body are the client's.
	headers := wire.HeaderBuf{}.AddEach("Path", r.HeaderList("path"))
	if r.thirdParty() {
		device, headers = r.enclosed(), reachThrough(r, wanted, now)
	} else if _, numbered := wire.AddressParam(r.Header("contact"), "reg-id"); numbered && r.HasToken("supported", "outbound") { // RFC 5626 6
		headers = headers.Add("Require", "outbound")
		if r.Flow.Reliable() && !r.Flow.Core {
			headers = headers.Add("Flow-Timer", flowTimer)
		}
	}
	if system.Issuer != nil {
		if err := device.ReadBody(); err != nil {
			return wire.BadRequest("%v", err)
		}
		r.AccessToken = device.AccessToken
	}
	var configure func()
	if contact, _ := wire.Cut(device.Header("contact"), ','); len(wanted) > 0 && wanted[0].ExpiresAt > now && offersMCPTT(contact) {
		configure = func() { e.configureReports(r.Message, wanted[0].Contact, system) }
	}
	return e.write(r.Message, func(ctx context.Context) (listed wire.HeaderBuf, fault *wire.StatusError, err error) {
		user, fault := e.authorise(ctx, r, system)
		if fault != nil {
			return nil, fault, nil
		}
		r.User, err = e.cfg.Directory.EditBindings(ctx, r.identity, user, now, func(bindings []*model.Binding) []*model.Binding {
			if slices.ContainsFunc(bindings, func(b *model.Binding) bool { return b.CallId == r.CallId && b.Cseq > r.Cseq }) {
				fault = &wire.StatusError{Status: 500, Cause: "a later REGISTER has overtaken this one"}
				return bindings
			}
			if removeAll {
				bindings = nil
			}
			bindings, fault = merge(bindings, wanted, now), nil
			if !r.thirdParty() {
				listed = listBindings(bindings, now)
			}
			return bindings
		})
		return append(listed, headers...), fault, err
	}, configure)
}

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
	headers = listBindings(wanted, now)
	for _, b := range wanted {
		b.Contact, b.Instance, b.Path = r.identity, "", []string{"<" + strings.TrimSuffix(b.Contact, ";lr") + ";lr>"}
	}
	return headers
}

// offersMCPTT tells an MCPTT client from a plain SIP phone by the feature tags of its Contact.
func offersMCPTT(contact string) bool {
	_, tagged := wire.AddressParam(contact, "+g.3gpp.mcptt")
	services, _ := wire.AddressParam(contact, "+g.3gpp.icsi-ref")
	return tagged || strings.Contains(services, "icsi.mcptt")
}

// readBindings returns a REGISTER's contacts. One that is to be removed has expired already.
func readBindings(r *received, now int64) (wanted []*model.Binding, removeAll bool, fault *wire.StatusError) {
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
	for _, contact := range contacts {
		if fault := wire.CheckContact(contact); fault != nil {
			return nil, false, fault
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
			CallId: r.CallId, Cseq: r.Cseq, PasswordStamp: r.password, ExpiresAt: now + int64(min(seconds, maxRegistration))*model.Second,
		})
	}
	return wanted, false, nil
}

// merge puts the wanted bindings first, in place of the same devices' old ones (RFC 5626 6), and drops the expired.
func merge(bindings, wanted []*model.Binding, now int64) []*model.Binding {
	for _, w := range wanted {
		bindings = slices.DeleteFunc(bindings, func(b *model.Binding) bool {
			same := b.Instance == w.Instance && (w.Instance != "" || b.Contact == w.Contact)
			if same {
				w.AutomaticAnswer = b.AutomaticAnswer
			}
			return same
		})
		bindings = slices.Insert(bindings, 0, w)
	}
	bindings = slices.DeleteFunc(bindings, func(b *model.Binding) bool { return b.ExpiresAt <= now })
	return bindings[:min(len(bindings), maxBindings)]
}

func listBindings(bindings []*model.Binding, now int64) (headers wire.HeaderBuf) {
	for _, b := range bindings {
		instance := ""
		if b.Instance != "" {
			instance = ";+sip.instance=" + wire.Quote("<"+b.Instance+">")
		}
		left := (b.ExpiresAt - now + model.Second - 1) / model.Second
		headers = headers.Add("Contact", "<", b.Contact, ">", instance, ";expires=", wire.Number(uint32(left)))
	}
	return headers
}
