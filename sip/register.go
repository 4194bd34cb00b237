package sip

import (
	"context"
	"net/netip"
	"slices"
	"strings"
	"time"

	"holdfast/internal/model"
)

const (
	maxRegistration = 3600 // Seconds; also the default.
	maxBindings     = 8    // For one user; the oldest makes way.
)

// register is the registrar (RFC 3261 10.3).
func (e *Edge) register(r *received, system *model.System) *refusal {
	if _, err := netip.ParseAddr(strings.Trim(r.uri.Host, "[]")); err != nil && !strings.EqualFold(r.uri.Host, system.Domain) {
		return &refusal{status: 404, cause: "this registrar serves " + system.Domain}
	}
	if fault := e.identify(r, system); fault != nil {
		return fault
	}
	if identityIn(r.To) != e.cfg.Directory.User(r.User).GetPublicIdentity() {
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
	req, path := r.Message, r.list("path")
	var configure func()
	if len(wanted) > 0 && wanted[0].ExpiresAt > now && offersMCPTT(r.list("contact")[0]) {
		configure = func() { e.configureReports(req, wanted[0].Contact, system) }
	}
	return e.write(req, func(ctx context.Context) (headers lines, fault *refusal, err error) {
		err = e.cfg.Directory.EditRegistration(ctx, req.User, func(reg *model.Registration) {
			if slices.ContainsFunc(reg.Bindings, func(b *model.Binding) bool { return b.CallId == req.CallId && b.Cseq > req.Cseq }) {
				fault = &refusal{status: 500, cause: "a later REGISTER has overtaken this one"}
				return
			}
			if len(reg.Valid(now)) == 0 {
				reg.Epoch = req.Transaction ^ uint64(now)
			}
			if removeAll {
				reg.Bindings = nil
			}
			reg.Bindings, fault = merge(reg.Bindings, wanted, now), nil
			if len(reg.Bindings) == 0 {
				reg.Epoch = 0 // An empty record is deleted.
			}
			headers = listBindings(reg.Bindings, now).addEach("Path", path)
		})
		return headers, fault, err
	}, configure)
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
		if !validAddress(contact) {
			return nil, false, malformed("Contact is no valid address")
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
			CallId: r.CallId, Cseq: r.Cseq, ExpiresAt: now + int64(min(seconds, maxRegistration))*model.Second,
		})
	}
	return wanted, false, nil
}

// merge puts the wanted bindings first, in place of the same devices' old ones (RFC 5626 6), and drops the expired.
func merge(bindings, wanted []*model.Binding, now int64) []*model.Binding {
	for _, w := range wanted {
		bindings = slices.DeleteFunc(bindings, func(b *model.Binding) bool {
			return b.Instance == w.Instance && (w.Instance != "" || b.Contact == w.Contact)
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
