package sip

import (
	"cmp"
	"slices"

	"holdfast/internal/call"
	"holdfast/internal/model"
)

// Our requests, and the peer's responses to them.

// open sends the first request of a leg to one of the user's bindings (TS 24.379 6.3.2.2.3).
func (m *Dialogs) open(leg uint64, method, user string, binding *model.Binding, content *model.Content, headers lines) {
	if binding == nil {
		m.out.Events = append(m.out.Events, call.Failed{Leg: leg, Response: &model.Message{Status: 480}}, call.Closed{Leg: leg})
		return
	}
	system, mcptt := m.env.System(), content.Body.Info
	caller := cmp.Or(mcptt.GetCallingGroup(), mcptt.GetCallingUser(), system.ServiceIdentity)
	callee := cmp.Or(binding.PublicIdentity, m.env.User(user).GetPublicIdentity())
	if binding.Flow.Trunk() { // Servers know each other's users by MCPTT ID alone.
		callee = binding.Contact
	}
	d := &model.Dialog{
		Id: leg, Usage: method, Outgoing: true,
		CallId: model.FormatID(m.env.NewID(0)) + "@" + system.Domain,
		Local:  "<" + caller + ">;tag=" + model.FormatID(leg), Remote: "<" + callee + ">",
		Target: binding.Contact, Route: binding.Path,
		Flow: usable(m.env, binding.Flow), User: user, Instance: binding.Instance, Registered: binding.Flow, HeardAt: m.now,
	}
	m.dialogs[leg] = d
	headers = headers.add("P-Asserted-Identity", "<", system.ServiceIdentity, ">").add("P-Asserted-Service", icsi).
		add("Accept-Contact", "*;+g.3gpp.mcptt;require;explicit").add("Accept-Contact", "*;", icsiTag, ";require;explicit")
	switch method {
	case subscribe:
		headers = headers.add("Contact", contactOf(d, m.address(d)))
		fallthrough
	case message, publish:
		d.Request = m.begin(d, method, content, headers)
	default:
		interval := uint32(defaultSessionExpires)
		if d.Flow.Partner != "" {
			interval = partnerSessionExpires
		}
		// Expires stops the ringing even if no CANCEL of ours gets through (RFC 3261 13.3.1).
		headers = append(headers, answerModes[content.Commencement]...).add("Expires", number(uint32((system.RingTimeout+transactionLife)/model.Second)))
		d.Invite = m.beginInvite(d, content, headers.add("Session-Expires", number(interval)))
	}
	m.settle(d)
}

var answerModes = map[model.Commencement]lines{ // RFC 5373
	model.Commencement_MANUAL:        lines{}.add("Answer-Mode", "Manual"),
	model.Commencement_AUTOMATIC:     lines{}.add("Answer-Mode", "Auto"),
	model.Commencement_FORCED:        lines{}.add("Priv-Answer-Mode", "Auto"),
	model.Commencement_FORCED_MANUAL: lines{}.add("Priv-Answer-Mode", "Manual"),
}

func (m *Dialogs) reinvite(d *model.Dialog, content *model.Content) {
	d.Invite = m.beginInvite(d, content, offerTimer(d))
}

func (m *Dialogs) beginInvite(d *model.Dialog, content *model.Content, headers lines) *model.Outgoing {
	adopt(d, content)
	headers = headers.add("Contact", contactOf(d, m.address(d))).add("Allow", allowed).add("Supported", supported)
	out := m.begin(d, invite, content, headers)
	// Until the peer answers, it may have either the old addresses or these.
	out.Tells, d.Told = m.addresses(d, content), nil
	return out
}

func (m *Dialogs) inform(d *model.Dialog, content *model.Content) { // RFC 6086
	d.Request = m.begin(d, info, content, lines{}.add("Info-Package", "g.3gpp.mcptt-info").add("Content-Disposition", "Info-Package"))
}

// begin sends a request with the next CSeq, and returns its transaction.
func (m *Dialogs) begin(d *model.Dialog, method string, content *model.Content, headers lines) *model.Outgoing {
	d.LocalCseq++
	adopt(d, content)
	via := viaOf(d, m.address(d), method, d.LocalCseq)
	data := append(request(d, method, d.LocalCseq, via), headers...)
	if content != nil && content.Priority != nil {
		data = data.add("Resource-Priority", resourcePriority(m.env.System(), *content.Priority))
	}
	if d.SilentSince == 0 {
		d.SilentSince = m.now
	}
	return m.transmit(d, &model.Outgoing{Method: method, Cseq: d.LocalCseq, Via: via, Data: data.endWith(content), Early: d.Incoming != nil})
}

// transmit sends for the first time. On a connection, Resend is never due, except to a new leader.
func (m *Dialogs) transmit(d *model.Dialog, out *model.Outgoing) *model.Outgoing {
	out.Deadline, out.Resend = m.now+transactionLife, &model.Resend{}
	if !d.Flow.Reliable() {
		out.Resend = &model.Resend{At: m.now + t1, Interval: t1}
	}
	m.send(d.Flow, out.Data)
	return out
}

func (m *Dialogs) receiveResponse(res *model.Message) {
	d := m.dialogOf(res)
	switch {
	case answers(res, d.GetInvite()):
		m.receiveInviteResponse(d, res)
	case answers(res, d.GetRequest()) && res.Status >= 200:
		m.receiveOtherResponse(d, res)
	case res.Method == invite && res.Status >= 200:
		m.acknowledgeStray(d, res)
		return
	default:
		return
	}
	m.settle(d)
}

func answers(res *model.Message, out *model.Outgoing) bool {
	return out != nil && out.Cseq == res.Cseq && out.Method == res.Method
}

func (m *Dialogs) receiveInviteResponse(d *model.Dialog, res *model.Message) {
	inv := d.Invite
	if res.Status < 200 {
		inv.Cancelled = inv.Cancelled && inv.Proceeding // A CANCEL that was sent blind may have come too early.
		inv.Proceeding, inv.Resend, inv.Data = true, nil, nil
		if !d.Established && res.RemoteTag != "" {
			inv.Ringing = &model.EarlyDialog{Remote: res.To, Target: cmp.Or(res.Contact, d.Target), Route: reversed(res.RecordRoute)}
		}
		if !d.Established && !d.Released {
			inv.Deadline = 0 // The call's ring timer takes over.
			m.tell(d, call.Progressed{Leg: d.Id, Response: res})
		}
		return
	}
	d.Invite = nil
	first := !d.Established
	if first {
		d.Remote, d.RemoteTag = res.To, res.RemoteTag
	}
	if res.Status >= 300 {
		m.send(d.Flow, request(d, ack, inv.Cseq, inv.Via).end()) // RFC 3261 17.1.1.3
		if first {
			m.end(d, call.Failed{Leg: d.Id, Response: res})
		} else {
			m.conclude(d, inv, res)
		}
		return
	}

	if first {
		d.Established, d.Route = true, reversed(res.RecordRoute)
	}
	d.Target = cmp.Or(res.Contact, d.Target)
	d.AckCseqs, d.AckUntil = []uint32{inv.Cseq}, m.now+transactionLife
	m.repeatACK(d)
	m.adoptTimer(d, res)
	if first {
		d.Told = inv.Tells
		m.hear(d)
		m.tell(d, call.Answered{Leg: d.Id, Response: res})
		return
	}
	// We may still be repeating a 200 whose ACK went to a dead node. The peer answered our re-INVITE, so it got that 200.
	if !unanswered(d) {
		d.Incoming = nil
	}
	m.remap(d, res)
	m.conclude(d, inv, res)
}

func (m *Dialogs) remap(d *model.Dialog, res *model.Message) {
	if media := res.Body.GetMedia(); media != nil {
		m.tell(d, call.AnswerReceived{Leg: d.Id, Media: media})
	}
}

// maxUnacknowledged bounds the re-INVITEs in a row that a dialog remembers having abandoned.
const maxUnacknowledged = 8

// repeatACK acknowledges whatever may be the last 2xx, while the peer may still wait for that.
func (m *Dialogs) repeatACK(d *model.Dialog) {
	if d.AckUntil > m.now {
		for _, cseq := range d.AckCseqs {
			m.sendOnce(d, ack, cseq)
		}
	}
}

// acknowledgeStray deals with a final response that no transaction awaits. A 2xx
// of a leg that is gone gets no ACK, so that its sender hangs up by itself.
func (m *Dialogs) acknowledgeStray(d *model.Dialog, res *model.Message) {
	stray := &model.Dialog{
		Id: res.Leg, CallId: res.CallId, Local: res.From, Remote: res.To, Flow: res.Flow,
		Target: cmp.Or(res.Contact, addressURI(res.To)), Route: reversed(res.RecordRoute),
	}
	switch sibling := m.dialogs[res.Leg]; {
	case res.Status >= 300:
		m.send(res.Flow, request(stray, ack, res.Cseq, res.Via[0]).end())
	case d.GetEstablished():
		m.sendOnce(d, ack, res.Cseq)
	case sibling.GetEstablished() && sibling.CallId == res.CallId: // A fork: the first answer won (RFC 3261 13.2.2.4).
		m.sendOnce(stray, ack, res.Cseq)
		m.sendOnce(stray, bye, res.Cseq+1)
	}
}

func (m *Dialogs) sendOnce(d *model.Dialog, method string, cseq uint32) {
	m.send(d.Flow, request(d, method, cseq, viaOf(d, m.address(d), method, cseq)).end())
}

// single reports whether the leg is one request of ours, and never becomes a dialog.
func single(d *model.Dialog) bool { return d.Outgoing && d.Usage != invite }

func (m *Dialogs) receiveOtherResponse(d *model.Dialog, res *model.Message) {
	out := d.Request
	d.Request = nil
	switch {
	case out.Method == bye, out.Method == cancel:
		m.receiveReleaseResponse(d, out, res)
	case out.Method == update:
		m.hear(d)
		m.receiveUpdateResponse(d, res)
	case single(d) && res.Status >= 300:
		m.end(d, call.Failed{Leg: d.Id, Response: res})
	case single(d) && out.Method != subscribe:
		m.end(d, call.Answered{Leg: d.Id, Response: res})
	case single(d): // Its NOTIFY is the answer.
	default:
		m.conclude(d, out, res)
	}
}

// conclude acts on the final response to a re-INVITE, INFO, NOTIFY or probe.
// Nothing is sent again from here: the leg is reconciled anew once RetryAt has passed.
func (m *Dialogs) conclude(d *model.Dialog, out *model.Outgoing, res *model.Message) {
	if res.Status == 408 || res.Status == 480 || res.Status == 503 || res.Status == 504 {
		m.backOff(d, res) // A proxy's word: the peer itself was not reached.
		return
	}
	m.hear(d)
	switch {
	case res.Status == 481 && !out.Early:
		m.end(d, call.Ended{Leg: d.Id})
		d.Invite, d.Over = nil, true
	case out.Method == options:
	case res.Status == 422 && int64(res.MinSe)*model.Second > d.Interval:
		d.Interval = int64(res.MinSe) * model.Second
	case res.Status == 481, res.Status == 491, res.Status == 500:
		m.repeatACK(d) // It may be waiting for that, and asking a dead node.
		m.backOff(d, res)
	default:
		// A peer that refuses has heard us all the same, and asking again would change nothing.
		d.Retries = 0
		if out.Tells != nil {
			d.Told, d.RefreshedAt = out.Tells, m.now
		}
		m.tell(d, call.Confirmed{Leg: d.Id, Response: res})
	}
}

func (m *Dialogs) backOff(d *model.Dialog, res *model.Message) {
	const shortest, longest = 100, 10 * model.Second
	wait := max(shortest<<min(d.Retries, 7), int64(res.RetryAfter)*model.Second)
	if res.Status == 491 { // RFC 3261 14.1: after glare, whoever chose the Call-ID waits longer.
		wait = min(wait, 2*model.Second)
		if d.Outgoing && !d.Flow.Trunk() {
			wait = min(wait+2*model.Second, 4*model.Second)
		}
	}
	d.RetryAt = m.now + min(wait, longest)
	d.Retries++
}

func reversed(list []string) []string {
	list = slices.Clone(list)
	slices.Reverse(list)
	return list
}
