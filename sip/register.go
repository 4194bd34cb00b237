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
	if err := e.identify(r, system); err != nil {
		return err
	}
	if wire.IdentityIn(r.To) != r.identity {
		return &wire.StatusError{Status: 403, Cause: "a user may register only its own public identity"}
	}
	if err := e.chargeUser(r, false); err != nil {
		return err
	}
	now := time.Now().UnixMilli()
	wanted, removeAll, err := readBindings(r, now)
	if err != nil {
		return err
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
	return e.writeDirectory(r.Message, func(ctx context.Context) (wire.HeaderBuf, *wire.StatusError) {
		user, err := e.authorise(ctx, r, system)
		if err != nil {
			return nil, err
		}
		bindings, err := e.storeBindings(ctx, r, user, wanted, removeAll, now)
		if r.thirdParty() {
			return headers, err
		}
		return append(listBindings(bindings, now), headers...), err
	}, configure)
}

// storeBindings applies a REGISTER, and returns the bindings that its public identity then has. user is who logs in with it, or "".
func (e *Edge) storeBindings(
	ctx context.Context, r *received, user string, wanted []*model.Binding, removeAll bool, now int64,
) (stored []*model.Binding, _ *wire.StatusError) {
	var overtaken bool
	holder, err := e.cfg.Directory.EditBindings(ctx, r.identity, user, now, func(bindings []*model.Binding) []*model.Binding {
		overtaken = slices.ContainsFunc(bindings, func(b *model.Binding) bool { return b.CallId == r.CallId && b.Cseq > r.Cseq })
		if overtaken {
			return bindings
		}
		if removeAll {
			bindings = nil
		}
		bindings = merge(bindings, wanted, now)
		stored = slices.Clone(bindings)
		return bindings
	})
	r.User = holder
	if err == nil && overtaken {
		return nil, &wire.StatusError{Status: 500, Cause: "a later REGISTER has overtaken this one"}
	}
	return stored, writeError(err)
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
