package dialog

import (
	"bytes"

	"holdfast/internal/call"
	"holdfast/internal/model"
	"holdfast/sip/internal/wire"
)

// The peer's requests, and our responses to them.

func (d *Dialogs) receiveFirst(req *model.Message) {
	if req.Method == wire.INVITE && d.isOvertaken(origin{req.User, req.CallId, req.RemoteTag}, req.Cseq) {
		d.refuseStatelessly(req, 500) // As for any request that is out of order (RFC 3261 12.2.2).
		return
	}
	id := d.env.NewID(req.Slot)
	dlg := &model.Dialog{
		Id: id, Usage: req.Method, Event: req.Event,
		CallId: req.CallId, Local: req.To + ";tag=" + model.FormatID(id), Remote: req.From, RemoteTag: req.RemoteTag,
		Target: req.Contact, Route: req.RecordRoute, RemoteCseq: &req.Cseq,
		Flow: req.Flow, User: req.User, Instance: req.Instance, HeardAt: d.now,
	}
	d.identifyDevice(dlg)
	d.dialogs[id] = dlg
	d.noteAttempt(dlg)
	dlg.Incoming = newIncoming(dlg, req)
	d.emit(dlg, call.Requested{Leg: id, Request: req})
	d.persist(dlg)
}

func newIncoming(dlg *model.Dialog, req *model.Message) *model.Incoming {
	in := &model.Incoming{
		Transaction: req.Transaction, Method: req.Method, Cseq: req.Cseq, Head: wire.Echo(req, model.FormatID(dlg.Id)),
		Flow: req.Flow, Correctable: req.Correctable && req.Method == wire.INVITE && req.Body.GetMedia() != nil,
		Distress: req.RaisesDistress(), Plain: req.Plain,
		// The first reliable response to an INVITE with no offer must have one (RFC 3262 5), and we have none until the call is answered.
		RequiresPrack: req.RequiresPrack && req.Method == wire.INVITE && req.Body.GetMedia() != nil,
	}
	negotiateTimer(in, req)
	return in
}

// dialogOf returns the dialog that a message claims to be in (RFC 3261 12.2.2).
func (d *Dialogs) dialogOf(msg *model.Message) *model.Dialog {
	dlg := d.dialogs[msg.Leg]
	if dlg == nil || dlg.CallId != msg.CallId || dlg.Flow.GetInner() != msg.Flow.GetInner() {
		return nil
	}
	matches := dlg.RemoteTag == msg.RemoteTag
	if dlg.Outgoing && !dlg.Established { // We have no remote tag yet, and only an answer to our request can bring one.
		matches = msg.Status != 0 || msg.Method == wire.NOTIFY
	}
	if !matches {
		return nil
	}
	return dlg
}

func (d *Dialogs) receiveInDialog(req *model.Message) {
	dlg := d.dialogOf(req)
	switch {
	case dlg == nil && d.overtakesAnswer(req):
		d.receiveBeforeAnswer(d.dialogs[req.Leg], req)
		return
	case (dlg == nil || dlg.Released) && req.RaisesDistress() && req.Method != wire.BYE:
		d.rejectAfterEnd(dlg, req)
		return
	case dlg == nil, dlg.Released && req.Method != wire.BYE && req.Method != wire.PRACK, !allowedInDialog(req.Method, dlg):
		d.refuseStatelessly(req, 481)
		return
	case dlg.RemoteCseq != nil && req.Cseq <= *dlg.RemoteCseq:
		d.refuseStatelessly(req, 500)
		return
	}
	dlg.RemoteCseq = &req.Cseq
	d.markAlive(dlg)
	switch in := newIncoming(dlg, req); req.Method {
	case wire.BYE:
		d.receiveBye(dlg, in, req.Body.GetInfo())
	case wire.PRACK:
		d.receivePrack(dlg, in, req.Rseq)
	case wire.INVITE, wire.UPDATE, wire.SUBSCRIBE:
		d.receiveModification(dlg, in, req)
	case wire.REFER:
		d.receiveRefer(dlg, in, req)
	default:
		d.respond(dlg, in, 200, "", "", wire.HeaderBuf{}.End())
		if req.Method == wire.INFO || req.Method == wire.NOTIFY {
			d.emit(dlg, call.Informed{Leg: dlg.Id, Body: req.Body})
		}
	}
	d.persist(dlg)
}

// allowedInDialog reports whether the peer may send a method in the dialog.
func allowedInDialog(method string, dlg *model.Dialog) bool {
	switch {
	case dlg.Usage != wire.SUBSCRIBE:
		return method != wire.SUBSCRIBE && method != wire.NOTIFY
	case dlg.Outgoing:
		return method == wire.NOTIFY
	}
	return method == wire.SUBSCRIBE
}

func (d *Dialogs) receiveBye(dlg *model.Dialog, in *model.Incoming, why *model.Info) {
	if unanswered(dlg) {
		d.respond(dlg, dlg.Incoming, 487, "", "", wire.HeaderBuf{}.End()) // RFC 3261 15.1.2
	}
	d.respond(dlg, in, 200, "", "", wire.HeaderBuf{}.End())
	d.emitAndRelease(dlg, call.Ended{Leg: dlg.Id, Info: why, AnswerUnacknowledged: dlg.Incoming.GetStatus() == 200})
	dlg.Incoming, dlg.Invite, dlg.Request, dlg.Over = nil, nil, nil, true
}

func (d *Dialogs) receiveRefer(dlg *model.Dialog, in *model.Incoming, req *model.Message) {
	if unanswered(dlg) {
		d.rejectWhileBusy(dlg, in, req)
		return
	}
	d.moveToFlow(dlg, req.Flow)
	dlg.Incoming = in
	d.emit(dlg, call.Modified{Leg: dlg.Id, Request: req})
}

// receiveModification handles a request that refreshes the target (RFC 3261 14.2, RFC 3311 5.2).
func (d *Dialogs) receiveModification(dlg *model.Dialog, in *model.Incoming, req *model.Message) {
	onlyRefreshes := req.Method == wire.UPDATE && req.Body.GetMedia() == nil && req.Body.GetInfo() == nil
	offering := dlg.Invite != nil || dlg.Request.GetMethod() == wire.UPDATE
	switch {
	case unanswered(dlg):
		d.rejectWhileBusy(dlg, in, req)
		return
	case dlg.Invite != nil && dlg.Outgoing && dlg.Established && dlg.Flow.Trunk() && !onlyRefreshes:
		// When a node dies, both ends of a trunk may send a re-INVITE at once, each with its new media address.
		// We give ours up instead of answering 491, because our 200 brings our new address just as well.
		dlg.Invite = nil
	case dlg.Invite != nil && !dlg.Flow.Trunk() && (!dlg.Flow.Same(req.Flow) || in.Distress):
		// RFC 3261 14.2 asks for 491 and a wait of seconds. But ours went by another flow than the one that has just been
		// shown to work, and may never arrive. And an emergency cannot wait: its client answers ours with 491, if it gets it.
		d.abandonReinvite(dlg)
		in.Overrides = true
	case offering && !onlyRefreshes:
		d.respond(dlg, in, 491, "", "", wire.HeaderBuf{}.End())
		return
	}
	if req.Contact != "" {
		dlg.Target = req.Contact
	}
	d.moveToFlow(dlg, req.Flow)
	if onlyRefreshes {
		d.sendOK(dlg, in, nil, 0)
		return
	}
	dlg.Incoming = in // The peer has seen our last answer, so its ACK no longer matters.
	d.emit(dlg, call.Modified{Leg: dlg.Id, Request: req})
}

func (d *Dialogs) receiveACK(req *model.Message) {
	dlg := d.dialogOf(req)
	if dlg == nil || dlg.Incoming.GetStatus() == 0 || dlg.Incoming.Cseq != req.Cseq {
		return
	}
	if dlg.Incoming.Status == 200 && req.Body.GetMedia() != nil {
		d.emit(dlg, call.AnswerReceived{Leg: dlg.Id, Media: req.Body.Media})
	}
	if dlg.Incoming.Orphaned {
		dlg.RetryAt = 0
	}
	if dlg.Invite != nil && dlg.Incoming.Status == 200 { // The peer has the dialog, even if our re-INVITE overtook that 200.
		dlg.Invite.Early = true
	}
	dlg.Incoming = nil
	d.markAlive(dlg)
	d.persist(dlg)
}

// receiveCancel follows RFC 3261 9.2. Only a first INVITE waits long enough to be cancelled.
func (d *Dialogs) receiveCancel(req *model.Message) bool {
	tx := d.transactions[req.Transaction]
	if tx == nil {
		return false
	}
	d.send(req.Flow, wire.Response(200, "", wire.Echo(req, model.FormatID(tx.Leg)), "", wire.HeaderBuf{}.End()))
	if dlg := d.dialogs[tx.Leg]; dlg != nil && !dlg.Established && unanswered(dlg) {
		dlg.Incoming.Flow = req.Flow
		d.emitAndRelease(dlg, call.Ended{Leg: dlg.Id})
		d.refuse(dlg, call.Refuse{Status: 487})
		d.persist(dlg)
	}
	return true
}

// answerRetransmission repeats our last response. If the request came by
// another flow or on another branch, then that is where the peer now awaits the final response.
func (d *Dialogs) answerRetransmission(req *model.Message) {
	tx := d.transactions[req.Transaction]
	head := wire.Echo(req, model.FormatID(tx.Leg))
	dlg := d.dialogs[tx.Leg]
	if in := dlg.GetIncoming(); in.GetTransaction() == tx.Id && (!req.Flow.EqualVT(in.Flow) || !bytes.Equal(head, in.Head)) {
		d.moveToFlow(dlg, req.Flow)
		dlg.Incoming.Head = head
		d.persist(dlg)
	}
	d.send(req.Flow, wire.Response(tx.Status, tx.Reason, head, tx.Contact, tx.Tail))
}

// refuseStatelessly refuses a request that changed nothing, so the answer need not be remembered.
func (d *Dialogs) refuseStatelessly(req *model.Message, status uint32) {
	d.send(req.Flow, wire.Response(status, "", wire.Echo(req, ""), "", wire.HeaderBuf{}.End()))
}

// respond sends a response and remembers it. For the dialog's Incoming, it also starts or ends the wait.
func (d *Dialogs) respond(dlg *model.Dialog, in *model.Incoming, status uint32, reason, contact string, tail wire.HeaderBuf) {
	tx := &model.Transaction{Id: in.Transaction, Leg: dlg.Id, Status: status, Reason: reason, Contact: contact, Tail: tail}
	d.transactions[tx.Id] = tx
	d.journal.Put(tx)
	d.send(in.Flow, wire.Response(status, reason, in.Head, contact, tail))
	if status < 200 {
		return
	}
	// The expiry is rounded up to a whole second, so that many deletions share one commit.
	tx.ExpiresAt = (d.now+TransactionTimeout)/model.Second*model.Second + model.Second
	d.expiries.Set(tx.Id, tx.ExpiresAt)
	switch {
	case in != dlg.Incoming: // It was answered at once, so the dialog never waited for it.
	case in.Method != wire.INVITE, status != 200 && in.Flow.Reliable() && !in.Flow.Trunk():
		dlg.Incoming = nil
	default: // A 2xx is repeated on any transport (RFC 3261 13.3.1.4).
		in.Status, in.Withheld, in.Next = status, nil, nil
		in.Resend, in.Deadline = &model.Resend{At: d.now + t1, Interval: t1}, d.now+TransactionTimeout
	}
}

// answerState marks an answer that we give before the callee has (RFC 4964).
func answerState(headers wire.HeaderBuf, content *model.Content) wire.HeaderBuf {
	if content.GetUnconfirmed() {
		return headers.Add("P-Answer-State", "Unconfirmed")
	}
	return headers
}

// unanswered reports whether the peer awaits our final response.
func unanswered(dlg *model.Dialog) bool { return dlg.Incoming != nil && dlg.Incoming.Status == 0 }

func (d *Dialogs) accept(dlg *model.Dialog, e call.Accept) {
	if !unanswered(dlg) {
		return
	}
	if e.Deferred {
		d.respond(dlg, dlg.Incoming, 202, "", "", wire.HeaderBuf{}.End())
		dlg.Released = true
		return
	}
	e.Content = fitFor(dlg, e.Content)
	stampContent(dlg, e.Content)
	if e.Content != nil && e.Content.Priority != nil && dlg.Incoming.Correctable && !awaitsPrack(dlg.Incoming) {
		d.beginCorrection(dlg, e.Content)
		return
	}
	d.sendOK(dlg, dlg.Incoming, e.Content, e.Expires)
}

// sendOK sends a 200.
func (d *Dialogs) sendOK(dlg *model.Dialog, in *model.Incoming, content *model.Content, expires uint32) {
	tail := d.warnings(content)
	switch in.Method {
	case wire.REFER: // RFC 4488
		tail = tail.Add("Refer-Sub", "false")
		fallthrough
	case wire.MESSAGE:
		d.respond(dlg, in, 200, "", "", tail.EndWith(content))
		dlg.Released = dlg.Released || !dlg.Established
		return
	case wire.SUBSCRIBE:
		tail = tail.Add("Expires", wire.Number(expires))
	default:
		tail = d.assertService(dlg, in, addPrivacy(answerState(tail, content), content))
		tail = d.startTimer(dlg, in, tail.Add("Allow", wire.AllowedMethods).Add("Supported", wire.SupportedInInvite))
	}
	dlg.Established = true
	dlg.Acked = d.advertisedAddresses(dlg, content)
	if in.Overrides { // The re-INVITE that we gave up may arrive after this 200, so we do not know what the peer will end up with.
		dlg.Acked = nil
	}
	d.respond(dlg, in, 200, "", wire.ContactOf(dlg, d.localAddress(dlg)), tail.EndWith(content))
}

func (d *Dialogs) refuse(dlg *model.Dialog, e call.Refuse) {
	if !unanswered(dlg) {
		return
	}
	e.Content = fitFor(dlg, e.Content)
	tail := d.warnings(e.Content)
	if e.Status == 503 {
		tail = tail.Add("Retry-After", wire.RetryAfter)
	}
	contact := ""
	if e.Content.GetSession() != 0 { // It is a redirection, whose Contact names where to call.
		stampContent(dlg, e.Content)
		contact = wire.ContactOf(dlg, d.localAddress(dlg))
	}
	d.respond(dlg, dlg.Incoming, e.Status, e.Reason, contact, tail.EndWith(e.Content))
	if !dlg.Established {
		dlg.Released, dlg.Over, dlg.Request = true, true, nil
	}
}

func (d *Dialogs) warnings(content *model.Content) wire.HeaderBuf {
	return wire.HeaderBuf{}.AddWarnings(d.env.System().Domain, content.GetWarnings()...)
}
