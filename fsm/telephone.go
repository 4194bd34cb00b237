package fsm

import (
	"slices"
	"strings"

	"holdfast/internal/call"
	"holdfast/internal/machine/timers"
	"holdfast/internal/model"
)

// Telephones behind a gateway, as the participants of calls. Each is a plain SIP phone that is no user, and so has no rights.
// The edge has checked a call that comes in against the callers of its number.

// How long an address of a gateway may be silent before the next is tried.
const (
	// A server sends 100 within 200 ms (RFC 3261 17.2.1), and three copies of the INVITE have left by this time.
	responseWait = 2 * model.Second
	// lastResponseWait is for the last address, which nothing can replace.
	lastResponseWait = 8 * model.Second
	// progressWait follows a 100. The telephone network may take seconds to find the callee.
	progressWait = 10 * model.Second
)

// telephoneOf returns the way back to the sender of an INVITE, or nil if that is no telephone.
func telephoneOf(req *model.Message) *model.Telephone {
	if req.Flow.GetGateway() == "" {
		return nil
	}
	return &model.Telephone{Gateway: req.Flow.Gateway}
}

func numberOf(identity string) (number string, isNumber bool) {
	return strings.CutPrefix(identity, "tel:")
}

// dialsOut reports whether a private call's INVITE is for a telephone.
func (c *Calls) dialsOut(req *model.Message) bool {
	listed, info := req.Body.Recipients.GetUris(), req.Body.Info
	if len(listed) != 1 || info.GetCallToAlias() == model.True || info.GetSessionType() == model.FirstToAnswer {
		return false
	}
	_, isNumber := numberOf(listed[0])
	return isNumber && c.callersView(req).User(listed[0]) == nil && len(c.env.System().Gateways) > 0
}

// refuseDialling holds the checks of a call to a telephone.
func (c *Calls) refuseDialling(req *model.Message) (refusal, bool) {
	callee := req.Body.Recipients.Uris[0]
	number, _ := numberOf(callee)
	switch {
	case telephoneOf(req) != nil || c.isPartner(req.User):
		return noTransit, true
	case !c.env.Role(req.User).Allows(model.PhoneCall):
		return noPhoneCalls, true
	case !c.callersView(req).MayCall(callee):
		return calleeNotAllowed, true
	case !isInternational(number):
		return notInternational, true
	}
	return noGateway, c.env.System().GatewayTo(number) == nil
}

// isInternational holds for a plus sign and up to 15 digits (ITU-T E.164 6.1).
func isInternational(number string) bool {
	digits, hasPlus := strings.CutPrefix(number, "+")
	return hasPlus && digits != "" && len(digits) <= 15 && strings.Trim(digits, "0123456789") == ""
}

// dial invites a telephone to a private call. A gateway knows no floor control, so none is offered.
func (s *session) dial(callee string, ringDeadline int64) {
	number, _ := numberOf(callee)
	s.Duplex = true
	s.store()
	telephone := &model.Telephone{Gateway: s.calls.env.System().GatewayTo(number).Name}
	s.invite(&model.Participant{User: callee, RingDeadline: ringDeadline, Plain: true, Telephone: telephone})
}

// gateway returns a telephone's gateway, or nil if that has been deleted.
func (p *participant) gateway() *model.Gateway {
	return p.calls.env.System().Gateway(p.Telephone.Gateway)
}

// usableAddress returns the first of the gateway's addresses, from an index on, that our INVITE may go to.
func (p *participant) usableAddress(from uint32) (index uint32, found bool) {
	addresses := p.gateway().GetAddresses()
	for i := from; int(i) < len(addresses); i++ {
		if addresses[i].Transport == "TLS" || !p.needsTLS() {
			return i, true
		}
	}
	return 0, false
}

func (p *participant) hasNextAddress() bool {
	_, found := p.usableAddress(p.Telephone.Address + 1)
	return found
}

// routeToGateway returns where the INVITE to a telephone goes, and starts to wait for that address.
// It returns nil for any other participant, and if the address has gone from the provisioning.
func (p *participant) routeToGateway() *call.GatewayRoute {
	if p.Telephone == nil || int(p.Telephone.Address) >= len(p.gateway().GetAddresses()) {
		return nil
	}
	if index, found := p.usableAddress(p.Telephone.Address); found { // Else the INVITE fails at once, and names TLS as the cause.
		p.Telephone.Address = index
	}
	if p.hasNextAddress() {
		p.awaitGateway(p.calls.now + responseWait)
	} else {
		p.awaitGateway(p.calls.now + lastResponseWait)
	}
	gateway := p.gateway()
	callee, _ := numberOf(p.User)
	caller := callerID(p.calls.env.User(p.session.Caller), gateway)
	return &call.GatewayRoute{Gateway: gateway, Address: gateway.Addresses[p.Telephone.Address], Caller: caller, Callee: callee}
}

// callerID returns the number that a user's call shows, or "".
func callerID(user *model.User, gateway *model.Gateway) string {
	public, _ := numberOf(user.GetPublicIdentity())
	switch {
	case user.GetDialIn() != nil:
		return user.DialIn.Number
	case isInternational(public):
		return public
	}
	return gateway.CallerId
}

// awaitGateway sets when the address that has our INVITE counts as silent. 0 is never.
func (p *participant) awaitGateway(until int64) {
	p.Telephone.SilentAt = until
	p.store()
	p.calls.deadlines.Set(silentGateway{p}, until)
}

// gatewayProgressed returns a provisional response as the caller is to have it.
func (p *participant) gatewayProgressed(res *model.Message) *model.Message {
	switch {
	case p.Telephone == nil:
		return res
	case res.Status > 100 || !p.hasNextAddress():
		p.awaitGateway(0)
	case p.Telephone.SilentAt != 0: // Else the 100 has been overtaken by an 18x.
		p.awaitGateway(p.calls.now + progressWait)
	}
	// The SDP says that the gateway plays the ringing tone itself (RFC 3960 3.2). The caller has no media yet, so it must make its own.
	if res.Status == 183 && res.Body.GetMedia() != nil {
		res = res.CloneVT()
		res.Status = 180
	}
	return res
}

// silentGateway is the timer of a telephone's SilentAt.
type silentGateway struct{ telephone *participant }

func (g silentGateway) expire() {
	p := g.telephone
	if p.removed() || p.State != model.Participant_INVITED || !timers.Due(p.Telephone.SilentAt, p.calls.now) {
		return
	}
	p.calls.emit(call.Release{Leg: p.Id}) // If the address answers after all, its call is cancelled.
	p.tryNextAddress("did not answer")
}

// isGatewayUnavailable reports whether a failure is the address's own, and says nothing of the callee (RFC 3263 4.3).
func isGatewayUnavailable(res *model.Message) bool {
	return res.Status == 503 && res.Flow.GetGateway() != ""
}

func (p *participant) tryNextAddress(failure string) {
	if p.hasNextAddress() {
		p.Telephone.Address++
		p.inviteAgain()
		return
	}
	// A 503 would tell the caller that this node is out of service (RFC 3261 16.7).
	cause := "no address of the gateway " + p.Telephone.Gateway + " took the call: the last " + failure
	p.session.kind.failed(p, &model.Message{Status: 502, Reason: "Bad Gateway", Warnings: warnings(cause)})
}

// telephoneMayStay reports whether the provisioning still allows a telephone in its call.
func (p *participant) telephoneMayStay() bool {
	s, env := p.session, p.calls.env
	switch {
	case p.gateway() == nil:
		return false
	case s.Group == "":
		return p.Originator || env.Role(s.Caller).Allows(model.PhoneCall)
	}
	config := p.calls.config(s.Group)
	number, isShown := numberOf(p.User)
	admits := func(g *model.Group) bool {
		if !isShown { // Its number was not kept, so it stays for as long as anybody may call.
			return len(g.GetDialIn().GetCallers()) > 0 && !g.Disabled
		}
		return g.GetDialIn().Admits(number) && !g.Disabled
	}
	return admits(config) || slices.ContainsFunc(config.GetConstituents(), admits)
}
