package sip

import (
	"cmp"
	"net/netip"
	"slices"
	"strings"

	"holdfast/internal/codec/uri"
	"holdfast/internal/model"
	"holdfast/sip/internal/wire"
)

// The messages of a telephone gateway. Anyone on the telephone network can claim any number,
// so a caller ID decides only whether a number's list admits the call. It never stands for a user.

func (e *Edge) isGateway(host netip.Addr) bool {
	return e.gatewayHosts.Has(e.cfg.Directory.System(), host)
}

// checkGatewayMethod refuses all but what a telephone call needs. A REFER could transfer a call to another number.
func checkGatewayMethod(r *received) *wire.StatusError {
	barred := []string{wire.REGISTER, wire.PUBLISH, wire.SUBSCRIBE, wire.MESSAGE, wire.REFER}
	if r.Flow.Gateway == "" || !slices.Contains(barred, r.Method) {
		return nil
	}
	return &wire.StatusError{Status: 403, Cause: "this address is a telephone gateway's, which may not send " + r.Method}
}

// admitFromGateway routes a gateway's INVITE to the user or group that has the number dialled. It has no other way to go.
func (e *Edge) admitFromGateway(r *received, system *model.System) *wire.StatusError {
	called := uri.E164(wire.Canonical(r.RequestURI.String()))
	owner := e.numberOwner(called)
	user, group := e.cfg.Directory.User(owner), e.cfg.Directory.Group(owner)
	caller := callerNumber(r)
	admitted := user.GetDialIn().Admits(caller) || group.GetDialIn().Admits(caller)
	switch {
	case called == "":
		return &wire.StatusError{Status: 404, Cause: "the Request-URI has no international number, which begins with a plus sign"}
	case user == nil && group == nil:
		return &wire.StatusError{Status: 404, Cause: "no user or group has the number " + called}
	case !admitted && caller == "":
		return &wire.StatusError{Status: 403, Cause: "the caller has no number with a plus sign, so is not among the phone_callers of " + called}
	case !admitted:
		return &wire.StatusError{Status: 403, Cause: "the caller is not among the phone_callers of " + called}
	case r.Contact == "":
		return wire.BadRequest("%s needs a Contact", r.Method)
	}
	if err := r.ReadRequest(system); err != nil {
		return err
	}
	if err := e.shedUnlessUrgent(r, system); err != nil {
		return err
	}
	r.User = e.shownCaller(r, caller)
	e.routePlain(r, owner)
	e.followRegroup(r)
	r.Slot = e.cfg.Shards.Slot(cmp.Or(r.Group, owner))
	e.forward(r.Message, r.Slot)
	return nil
}

func (e *Edge) numberOwner(number string) string {
	if number == "" || e.cfg.NumberOwner == nil {
		return ""
	}
	return e.cfg.NumberOwner(number)
}

// callerNumber returns the caller's international number, or "". The network's word comes before the caller's own (RFC 3325 9.1).
func callerNumber(r *received) string {
	for _, address := range append(r.HeaderList("p-asserted-identity"), r.From) {
		if number := uri.E164(wire.IdentityIn(address)); number != "" {
			return number
		}
	}
	return ""
}

// shownCaller returns the identity under which a telephone takes part in a call.
func (e *Edge) shownCaller(r *received, number string) string {
	identity := "tel:" + number
	isOurs := e.cfg.Directory.User(identity) != nil || e.cfg.Directory.Group(identity) != nil
	if number == "" || isOurs || withholdsNumber(r) {
		return model.Anonymous
	}
	return identity
}

// withholdsNumber reports whether the caller has asked for privacy, or has an anonymous From (RFC 3323 4.1.1.3).
func withholdsNumber(r *received) bool {
	user, _ := uri.Split(wire.IdentityIn(r.From))
	return r.Anonymous || strings.EqualFold(user, "anonymous")
}

// keepOnlyTelephony takes out of a gateway's message all that has a meaning in MCPTT, so that it can raise and claim nothing.
func keepOnlyTelephony(msg *model.Message) {
	msg.Priority, msg.Commencement, msg.Position, msg.Verbatim = nil, model.Commencement_UNSTATED, nil, nil
	msg.Instance, msg.Unconfirmed, msg.Urgent, msg.McpttClient = "", false, false, false
	if msg.Body == nil {
		return
	}
	msg.Body.Info, msg.Body.Presence, msg.Body.Conference = nil, nil, nil
	if msg.Method != wire.INFO { // That may carry a key press.
		msg.Body.Others = nil
	}
}
