package sip

import (
	"context"
	"slices"
	"strings"
	"time"

	"holdfast/internal/codec/body"
	"holdfast/internal/model"
)

const (
	maxRegistration = 3600 // Seconds; also the default.
	maxBindings     = model.MaxBindings
	// flowTimer is how often a client of RFC 5626 is asked for a keep-alive, in seconds.
	flowTimer = "120"
)

// register is the registrar (RFC 3261 10.3).
func (e *Edge) register(r *received, system *model.System) *refusal {
	if !r.toAddress() && !strings.EqualFold(r.uri.Host, system.Domain) && !r.thirdParty() {
		return &refusal{status: 404, cause: "this registrar serves " + system.Domain}
	}
	if identityIn(r.To) == "" {
		return malformed("the To of a REGISTER is no sip: or tel: identity")
	}
	if fault := e.identify(r, system); fault != nil {
		return fault
	}
	if identityIn(r.To) != r.identity {
		return &refusal{status: 403, cause: "a user may register only its own public identity"}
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
	headers := lines{}.addEach("Path", r.list("path"))
	if r.thirdParty() {
		device, headers = r.enclosed(), reachThrough(r, wanted, now)
	} else if _, numbered := addressParam(r.get("contact"), "reg-id"); numbered && r.lists("supported", "outbound") { // RFC 5626 6
		headers = headers.add("Require", "outbound")
		if r.Flow.Reliable() && !r.Flow.Core {
			headers = headers.add("Flow-Timer", flowTimer)
		}
	}
	if system.Issuer != nil {
		if err := device.readBody(); err != nil {
			return malformed("%v", err)
		}
		r.token = device.token
	}
	var configure func()
	if contact, _ := cut(device.get("contact"), ','); len(wanted) > 0 && wanted[0].ExpiresAt > now && offersMCPTT(contact) {
		configure = func() { e.configureReports(r.Message, wanted[0].Contact, system) }
	}
	return e.write(r.Message, func(ctx context.Context) (listed lines, fault *refusal, err error) {
		user, fault := e.authorise(ctx, r, system)
		if fault != nil {
			return nil, fault, nil
		}
		r.User, err = e.cfg.Directory.EditBindings(ctx, r.identity, user, now, func(bindings []*model.Binding) []*model.Binding {
			if slices.ContainsFunc(bindings, func(b *model.Binding) bool { return b.CallId == r.CallId && b.Cseq > r.Cseq }) {
				fault = &refusal{status: 500, cause: "a later REGISTER has overtaken this one"}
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
	return r.Method == register && r.Flow.Core && identityIn(r.From) != identityIn(r.To)
}

// enclosed returns the client's own REGISTER from the body of a third party's, or else that one itself.
func (r *received) enclosed() *received {
	b, _ := body.Decode(r.get("content-type"), r.content) // A faulty body encloses nothing.
	for _, part := range b.GetOthers() {
		if firstToken(part.ContentType) != "message/sip" {
			continue
		}
		if inner, fault := parse(part.Content, r.Flow); fault == nil && inner.Status == 0 {
			return inner
		}
	}
	return r
}

// reachThrough makes a third party's contacts the route to the public identity, and returns the headers of the 200.
func reachThrough(r *received, wanted []*model.Binding, now int64) (headers lines) {
	headers = listBindings(wanted, now)
	for _, b := range wanted {
		b.Contact, b.Instance, b.Path = r.identity, "", []string{"<" + strings.TrimSuffix(b.Contact, ";lr") + ";lr>"}
	}
	return headers
}

// offersMCPTT tells an MCPTT client from a plain SIP phone by the feature tags of its Contact.
func offersMCPTT(contact string) bool {
	_, tagged := addressParam(contact, "+g.3gpp.mcptt")
	services, _ := addressParam(contact, "+g.3gpp.icsi-ref")
	return tagged || strings.Contains(services, "icsi.mcptt")
}

// readBindings returns a REGISTER's contacts. One that is to be removed has expired already.
func readBindings(r *received, now int64) (wanted []*model.Binding, removeAll bool, fault *refusal) {
	contacts := r.list("contact")
	if slices.Contains(contacts, "*") {
		if len(contacts) > 1 || r.Expires == nil || *r.Expires != 0 {
			return nil, false, malformed("Contact * must stand alone, with Expires 0")
		}
		return nil, true, nil
	}
	if len(contacts) > maxBindings {
		return nil, false, malformed("more than %d contacts", maxBindings)
	}
	for _, contact := range contacts {
		if fault := checkContact(contact); fault != nil {
			return nil, false, fault
		}
		seconds := uint32(maxRegistration)
		value, _ := addressParam(contact, "expires")
		if own, ok := leadingNumber(value); ok {
			seconds = own
		} else if r.Expires != nil {
			seconds = *r.Expires
		}
		wanted = append(wanted, &model.Binding{
			Contact: addressURI(contact), Instance: instanceOf(contact), Flow: r.Flow, Path: r.list("path"),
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

func listBindings(bindings []*model.Binding, now int64) (headers lines) {
	for _, b := range bindings {
		instance := ""
		if b.Instance != "" {
			instance = ";+sip.instance=" + quote("<"+b.Instance+">")
		}
		left := (b.ExpiresAt - now + model.Second - 1) / model.Second
		headers = headers.add("Contact", "<", b.Contact, ">", instance, ";expires=", number(uint32(left)))
	}
	return headers
}
