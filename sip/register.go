package sip

import (
	"context"
	"slices"
	"strings"
	"time"

	"holdfast/internal/model"
	"holdfast/sip/internal/wire"
)

const (
	maxRegistration = 3600 // Seconds; also the default.
	maxBindings     = model.MaxBindings
	// How often a client of RFC 5626 is asked for a keep-alive, in seconds. It is by those that it notices the death of its node.
	// Over UDP, and behind NAT, they must also come before a NAT forgets the flow (RFC 5626 4.4.2).
	flowTimer, natFlowTimer = "120", "25"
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
	if wire.IdentityIn(r.To) != r.identity && e.identityIn(r.To) != r.identity {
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
	} else {
		headers = append(headers, outboundHeaders(r, wanted)...)
	}
	switch {
	case !e.atVersion2(): // The first release keeps one flow of each device, and one device behind a core.
		for _, b := range wanted {
			b.RegId, b.Plain = 0, false
		}
	case device != r:
		noteCoreDevice(wanted, device)
	}
	if e.takesTokens(system) {
		if err := device.ReadBody(); err != nil {
			return wire.BodyError(err)
		}
		if err := device.CheckProtection(); err != nil {
			return err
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
		if err != nil || r.thirdParty() {
			return headers, err
		}
		e.watchConnection(r.identity, r.Flow)
		return append(listBindings(bindings, e.cfg.NATExpires, now), headers...), nil
	}, configure)
}

// outboundHeaders returns what the 200 says to a client of RFC 5626 (section 6), or nil for any other.
func outboundHeaders(r *received, wanted []*model.Binding) (headers wire.HeaderBuf) {
	if _, numbered := wire.AddressParam(r.Header("contact"), "reg-id"); !numbered || !r.HasToken("supported", "outbound") {
		return nil
	}
	headers = headers.Add("Require", "outbound")
	switch {
	case r.Flow.Core: // The keep-alives are between the client and its own proxy.
		return headers
	case !r.Flow.Reliable() || slices.ContainsFunc(wanted, (*model.Binding).BehindNAT):
		return headers.Add("Flow-Timer", natFlowTimer)
	}
	return headers.Add("Flow-Timer", flowTimer)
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

// offersMCPTT tells an MCPTT client from a plain SIP phone by the feature tags of its Contact.
func offersMCPTT(contact string) bool {
	_, tagged := wire.AddressParam(contact, "+g.3gpp.mcptt")
	services, _ := wire.AddressParam(contact, "+g.3gpp.icsi-ref")
	return tagged || strings.Contains(services, "icsi.mcptt")
}
