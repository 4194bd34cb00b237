package dialog

import (
	"cmp"
	"slices"

	"holdfast/internal/call"
	"holdfast/internal/model"
	"holdfast/sip/internal/wire"
)

// Our requests, and the peer's responses to them.

// ringingExpires is the Expires of a first INVITE. It stops the ringing even if no CANCEL of ours gets through (RFC 3261 13.3.1).
func ringingExpires(system *model.System) string {
	return wire.Number(uint32((system.RingTimeout + TransactionTimeout) / model.Second))
}

// sendFirstRequest sends the first request of a leg to one of the user's bindings (TS 24.379 6.3.2.2.3).
func (d *Dialogs) sendFirstRequest(
	leg uint64, method, user string, binding *model.Binding, content *model.Content, headers wire.HeaderBuf,
) {
	if binding == nil {
		d.out.Events = append(d.out.Events, call.Failed{Leg: leg, Response: &model.Message{Status: 480}}, call.Closed{Leg: leg})
		return
	}
	system, mcptt := d.env.System(), cmp.Or(content.Body.Info, content.Body.DataInfo)
	caller := cmp.Or(mcptt.GetCallingGroup(), mcptt.GetCallingUser(), content.Caller)
	from, asserted := d.callerIdentities(method, caller, content, binding.Flow)
	callee := cmp.Or(binding.PublicIdentity, d.env.User(user).GetPublicIdentity())
	if binding.Flow.Trunk() { // Servers know each other's users by MCPTT ID alone.
		callee = binding.Contact
	}
	dlg := &model.Dialog{
		Id: leg, Usage: method, Outgoing: true,
		CallId: model.FormatID(d.env.NewID(0)) + "@" + system.Domain,
		Local:  d.displayName(content, binding.Flow) + "<" + from + ">;tag=" + model.FormatID(leg), Remote: "<" + callee + ">",
		Target: binding.Contact, Route: binding.Path,
		Flow: usableFlow(d.env, binding.Flow), User: user, Instance: binding.Instance, Registered: binding.Flow, HeardAt: d.now,
	}
	dlg.OwnFlow = displaced(binding.Flow, dlg.Flow)
	d.dialogs[leg] = dlg
	headers = addPrivacy(headers, content).Add("P-Asserted-Identity", "<", asserted, ">")
	headers = addService(headers, content)
	switch method {
	case wire.SUBSCRIBE:
		headers = headers.Add("Contact", wire.ContactOf(dlg, d.localAddress(dlg)))
		fallthrough
	case wire.MESSAGE, wire.PUBLISH:
		dlg.Request = d.sendRequest(dlg, method, content, headers)
	default:
		interval := uint32(defaultSessionExpires)
		if dlg.Flow.Partner != "" {
			interval = partnerSessionExpires
		}
		headers = append(headers, answerModes[content.Commencement]...)
		headers = headers.Add("Expires", ringingExpires(system))
		dlg.Invite = d.sendInvite(dlg, content, headers.Add("Session-Expires", wire.Number(interval)))
	}
	d.persist(dlg)
}

var answerModes = map[model.Commencement]wire.HeaderBuf{ // RFC 5373
	model.Commencement_MANUAL:        wire.HeaderBuf{}.Add("Answer-Mode", "Manual"),
	model.Commencement_AUTOMATIC:     wire.HeaderBuf{}.Add("Answer-Mode", "Auto"),
	model.Commencement_FORCED:        wire.HeaderBuf{}.Add("Priv-Answer-Mode", "Auto"),
	model.Commencement_FORCED_MANUAL: wire.HeaderBuf{}.Add("Priv-Answer-Mode", "Manual"),
}

func (d *Dialogs) reinvite(dlg *model.Dialog, e call.Reinvite) {
	dlg.Invite = d.sendInvite(dlg, e.Content, offerTimer(dlg))
	dlg.Invite.Early = dlg.Invite.Early && !e.InDoubt
}

// doubt frees the dialog for a re-INVITE. A peer that does not have the dialog would never send the ACK that it may be waiting for.
// A device that has restarted answers nothing at all, and its user is not invited while the leg lasts, so the leg gets little time.
func (d *Dialogs) doubt(dlg *model.Dialog) {
	if dlg.Incoming.GetStatus() == 200 {
		d.stopAwaitingACK(dlg)
	}
	dlg.RetryAt, dlg.Retries = 0, 0
	if dlg.DoubtUntil == 0 {
		dlg.DoubtUntil = d.now + doubtTime
		d.repeatNow(dlg)
	}
}

func (d *Dialogs) sendInvite(dlg *model.Dialog, content *model.Content, headers wire.HeaderBuf) *model.Outgoing {
	stampContent(dlg, content)
	headers = headers.Add("Contact", wire.ContactOf(dlg, d.localAddress(dlg)))
	headers = headers.Add("Allow", wire.AllowedMethods).Add("Supported", supportedBy(dlg))
	out := d.sendRequest(dlg, wire.INVITE, content, headers)
	// Until the peer answers, it may have either the old addresses or these.
	out.Advertised, dlg.Acked = d.advertisedAddresses(dlg, content), nil
	return out
}

// supportedBy returns the Supported of our INVITE. A phone may refuse a call without 100rel. A controlling function
// would take that tag as leave to send an UPDATE before its 200 (TS 24.379 6.3.3.1.8), which we do not serve as a caller.
func supportedBy(dlg *model.Dialog) string {
	if dlg.Flow.Trunk() {
		return wire.SupportedInInvite
	}
	return wire.SupportedInInvite + ", 100rel"
}

func (d *Dialogs) sendInfo(dlg *model.Dialog, content *model.Content) { // RFC 6086
	headers := wire.HeaderBuf{}.Add("Info-Package", "g.3gpp.mcptt-info").Add("Content-Disposition", "Info-Package")
	dlg.Request = d.sendRequest(dlg, wire.INFO, content, headers)
}

// sendRequest sends a request with the next CSeq, and returns its transaction.
func (d *Dialogs) sendRequest(dlg *model.Dialog, method string, content *model.Content, headers wire.HeaderBuf) *model.Outgoing {
	dlg.LocalCseq++
	content = fitFor(dlg, content)
	stampContent(dlg, content)
	via := wire.ViaOf(dlg, d.localAddress(dlg), method, dlg.LocalCseq)
	data := append(wire.StartRequest(dlg, method, dlg.LocalCseq, via), headers...)
	if content != nil && content.Priority != nil {
		data = data.Add("Resource-Priority", wire.ResourcePriority(d.env.System(), *content.Priority))
	}
	if dlg.SilentSince == 0 {
		dlg.SilentSince = d.now
	}
	out := &model.Outgoing{Method: method, Cseq: dlg.LocalCseq, Via: via, Data: data.EndWith(content), Early: dlg.Incoming != nil}
	return d.transmit(dlg, out)
}

// transmit sends a request for the first time. A device's only connection needs no retransmissions, so
// there Resend has no time. It is still set, so that a new leader sends the request once more.
func (d *Dialogs) transmit(dlg *model.Dialog, out *model.Outgoing) *model.Outgoing {
	out.Deadline, out.Resend = d.now+TransactionTimeout, &model.Resend{}
	if !dlg.Flow.Reliable() || len(d.otherFlows(dlg)) > 0 {
		out.Resend = &model.Resend{At: d.now + t1, Interval: t1}
	}
	d.sendToPeer(dlg, out.Data)
	return out
}

func (d *Dialogs) receiveResponse(res *model.Message) {
	dlg := d.dialogOf(res)
	switch {
	case isResponseTo(res, dlg.GetInvite()):
		d.answeredOn(dlg, res)
		d.receiveInviteResponse(dlg, res)
	case isResponseTo(res, dlg.GetRequest()) && awaitsNextConnection(dlg, res):
		return
	case isResponseTo(res, dlg.GetRequest()) && res.Status >= 200:
		d.answeredOn(dlg, res)
		d.receiveOtherResponse(dlg, res)
	case res.Method == wire.INVITE && res.Status >= 200:
		d.acknowledgeStray(dlg, res)
		return
	default:
		return
	}
	d.persist(dlg)
}

func isResponseTo(res *model.Message, out *model.Outgoing) bool {
	return out != nil && out.Cseq == res.Cseq && out.Method == res.Method
}

func (d *Dialogs) receiveInviteResponse(dlg *model.Dialog, res *model.Message) {
	inv := dlg.Invite
	if res.Status < 200 {
		// A CANCEL that left before any provisional response may have overtaken the INVITE, so it must be sent again (RFC 3261 9.1).
		inv.Cancelled = inv.Cancelled && inv.Proceeding
		inv.Proceeding, inv.Resend, inv.Data = true, nil, nil
		if !dlg.Established && res.RemoteTag != "" {
			inv.Ringing = earlyDialogOf(dlg, res)
		}
		isNews := d.noteProvisional(dlg, res)
		if isNews && !dlg.Established && !dlg.Released {
			inv.Deadline = 0 // The call's ring timer takes over.
			d.emit(dlg, call.Progressed{Leg: dlg.Id, Response: res})
		}
		return
	}
	dlg.Invite, res = nil, withEarlyNews(inv, res)
	first := !dlg.Established
	if first {
		dlg.Remote, dlg.RemoteTag = res.To, res.RemoteTag
	}
	if res.Status >= 300 {
		d.sendToPeer(dlg, wire.StartRequest(dlg, wire.ACK, inv.Cseq, inv.Via).End()) // RFC 3261 17.1.1.3
		if first {
			d.emitAndRelease(dlg, call.Failed{Leg: dlg.Id, Response: res})
		} else {
			d.onInDialogResponse(dlg, inv, res)
		}
		return
	}

	if first {
		dlg.Established, dlg.Route = true, reversed(res.RecordRoute)
	}
	dlg.Target = cmp.Or(res.Contact, dlg.Target)
	dlg.AckCseqs, dlg.AckUntil = []uint32{inv.Cseq}, d.now+TransactionTimeout
	d.repeatACK(dlg)
	d.adoptTimer(dlg, res)
	if first {
		dlg.Acked = inv.Advertised
		d.markAlive(dlg)
		d.emit(dlg, call.Answered{Leg: dlg.Id, Response: res})
		return
	}
	// We may still be repeating a 200 whose ACK went to a dead node. The peer answered our re-INVITE, so it got that 200.
	if !unanswered(dlg) {
		dlg.Incoming = nil
	}
	d.emitAnswer(dlg, res)
	d.onInDialogResponse(dlg, inv, res)
}

func (d *Dialogs) emitAnswer(dlg *model.Dialog, res *model.Message) {
	if media := res.Body.GetMedia(); media != nil {
		d.emit(dlg, call.AnswerReceived{Leg: dlg.Id, Media: media})
	}
}

// maxUnacknowledged bounds the re-INVITEs in a row that a dialog remembers having abandoned.
const maxUnacknowledged = 8

// repeatACK acknowledges each INVITE of ours that may be the last to have got a 2xx, for as long as the peer may still wait for that.
func (d *Dialogs) repeatACK(dlg *model.Dialog) {
	if dlg.AckUntil > d.now {
		for _, cseq := range dlg.AckCseqs {
			d.sendOnce(dlg, wire.ACK, cseq)
		}
	}
}

// acknowledgeStray deals with a final response that no transaction awaits. A 2xx
// of a leg that is gone gets no ACK, so that its sender hangs up by itself.
func (d *Dialogs) acknowledgeStray(dlg *model.Dialog, res *model.Message) {
	stray := &model.Dialog{
		Id: res.Leg, CallId: res.CallId, Local: res.From, Remote: res.To, Flow: res.Flow,
		Target: cmp.Or(res.Contact, wire.AddressURI(res.To)), Route: reversed(res.RecordRoute),
	}
	switch sibling := d.dialogs[res.Leg]; {
	case res.Status >= 300:
		d.send(res.Flow, wire.StartRequest(stray, wire.ACK, res.Cseq, res.Via[0]).End())
	case dlg.GetEstablished():
		d.sendOnce(dlg, wire.ACK, res.Cseq)
	case sibling.GetEstablished() && sibling.CallId == res.CallId: // A proxy forked, and another answer won (RFC 3261 13.2.2.4).
		d.sendOnce(stray, wire.ACK, res.Cseq)
		d.sendOnce(stray, wire.BYE, sibling.LocalCseq+1)
	}
}

func (d *Dialogs) sendOnce(dlg *model.Dialog, method string, cseq uint32) {
	d.sendToPeer(dlg, wire.StartRequest(dlg, method, cseq, wire.ViaOf(dlg, d.localAddress(dlg), method, cseq)).End())
}

// isStandalone reports whether the leg is one request of ours, and never becomes a dialog.
func isStandalone(dlg *model.Dialog) bool { return dlg.Outgoing && dlg.Usage != wire.INVITE }

func (d *Dialogs) receiveOtherResponse(dlg *model.Dialog, res *model.Message) {
	out := dlg.Request
	dlg.Request = nil
	switch {
	case out.Method == wire.BYE, out.Method == wire.CANCEL:
		d.receiveReleaseResponse(dlg, out, res)
	case out.Method == wire.UPDATE:
		d.markAlive(dlg)
		d.receiveUpdateResponse(dlg, res)
	case isStandalone(dlg) && res.Status >= 300:
		d.emitAndRelease(dlg, call.Failed{Leg: dlg.Id, Response: res})
	case isStandalone(dlg) && out.Method != wire.SUBSCRIBE:
		d.emitAndRelease(dlg, call.Answered{Leg: dlg.Id, Response: res})
	case isStandalone(dlg): // Its NOTIFY is the answer.
	default:
		d.onInDialogResponse(dlg, out, res)
	}
}

// onInDialogResponse acts on the final response to a re-INVITE, INFO, NOTIFY or probe.
// Nothing is sent again from here: the leg is reconciled anew once RetryAt has passed.
func (d *Dialogs) onInDialogResponse(dlg *model.Dialog, out *model.Outgoing, res *model.Message) {
	if res.Status == 408 || res.Status == 480 || res.Status == 503 || res.Status == 504 {
		d.backOff(dlg, res) // These usually come from a proxy, so they do not show that the peer is alive.
		return
	}
	d.markAlive(dlg)
	switch {
	case res.Status == 481 && !out.Early:
		d.emitAndRelease(dlg, call.Ended{Leg: dlg.Id, Lost: true})
		// A 200 of ours that has no ACK may yet arrive, even if it has been withdrawn. The dialog then needs a BYE.
		dlg.Invite, dlg.Over = nil, dlg.Incoming.GetStatus() != 200
	case out.Method == wire.OPTIONS:
	case res.Status == 422 && int64(res.MinSe)*model.Second > dlg.Interval:
		dlg.Interval = int64(res.MinSe) * model.Second
	case res.Status == 481, res.Status == 491, res.Status == 500:
		d.repeatACK(dlg) // The peer may still await an earlier ACK, and be repeating its 200 to a dead node.
		d.backOff(dlg, res)
	default:
		// A peer that refuses has heard us all the same, and asking again would change nothing.
		dlg.Retries = 0
		if out.Advertised != nil {
			dlg.Acked, dlg.RefreshedAt = out.Advertised, d.now
		}
		d.emit(dlg, call.Confirmed{Leg: dlg.Id, Response: res})
	}
}

func (d *Dialogs) backOff(dlg *model.Dialog, res *model.Message) {
	const shortest, longest = 100, 10 * model.Second
	wait := max(shortest<<min(dlg.Retries, 7), int64(res.RetryAfter)*model.Second)
	if res.Status == 491 { // RFC 3261 14.1: after glare, whoever chose the Call-ID waits longer.
		wait = min(wait, 2*model.Second)
		if dlg.Outgoing && !dlg.Flow.Trunk() { // On a trunk we give way to the peer's re-INVITE, so glare cannot repeat there.
			wait = min(wait+2*model.Second, 4*model.Second)
		}
	}
	dlg.RetryAt = d.now + min(wait, longest)
	dlg.Retries++
}

func reversed(list []string) []string {
	list = slices.Clone(list)
	slices.Reverse(list)
	return list
}
