package sip

import (
	"bytes"

	"holdfast/internal/call"
	"holdfast/internal/model"
)

// The peer's requests, and our responses to them.

func (m *Dialogs) receiveFirst(req *model.Message) {
	id := m.env.NewID(req.Slot)
	d := &model.Dialog{
		Id: id, Usage: req.Method, Event: req.Event,
		CallId: req.CallId, Local: req.To + ";tag=" + model.FormatID(id), Remote: req.From, RemoteTag: req.RemoteTag,
		Target: req.Contact, Route: req.RecordRoute, RemoteCseq: &req.Cseq,
		Flow: req.Flow, User: req.User, Instance: req.Instance, HeardAt: m.now,
	}
	m.identifyDevice(d)
	m.dialogs[id] = d
	d.Incoming = incoming(d, req)
	m.tell(d, call.Requested{Leg: id, Request: req})
	m.settle(d)
}

func incoming(d *model.Dialog, req *model.Message) *model.Incoming {
	in := &model.Incoming{
		Transaction: req.Transaction, Method: req.Method, Cseq: req.Cseq, Head: echo(req, model.FormatID(d.Id)),
		Flow: req.Flow, Correctable: req.Correctable && req.Method == invite && req.Body.GetMedia() != nil,
	}
	negotiateTimer(in, req)
	return in
}

// dialogOf returns the dialog that a message claims to be in (RFC 3261 12.2.2).
func (m *Dialogs) dialogOf(msg *model.Message) *model.Dialog {
	d := m.dialogs[msg.Leg]
	if d == nil || d.CallId != msg.CallId || d.Flow.GetInner() != msg.Flow.GetInner() {
		return nil
	}
	if ringing := d.Outgoing && !d.Established; ringing && (msg.Status != 0 || msg.Method == notify) || !ringing && d.RemoteTag == msg.RemoteTag {
		return d
	}
	return nil
}

func (m *Dialogs) receiveInDialog(req *model.Message) {
	d := m.dialogOf(req)
	switch {
	case d == nil, d.Released && req.Method != bye && req.Method != prack, !belongs(req.Method, d):
		m.answerOnce(req, 481)
		return
	case d.RemoteCseq != nil && req.Cseq <= *d.RemoteCseq:
		m.answerOnce(req, 500)
		return
	}
	d.RemoteCseq = &req.Cseq
	m.hear(d)
	switch in := incoming(d, req); req.Method {
	case bye:
		m.receiveBye(d, in, req.Body.GetInfo())
	case prack:
		m.receivePrack(d, in)
	case invite, update, subscribe:
		m.receiveModification(d, in, req)
	case refer:
		m.receiveRefer(d, in, req)
	default:
		m.respond(d, in, 200, "", "", lines{}.end())
		if req.Method == info || req.Method == notify {
			m.tell(d, call.Informed{Leg: d.Id, Body: req.Body})
		}
	}
	m.settle(d)
}

// belongs reports whether the peer may send a method in the dialog.
func belongs(method string, d *model.Dialog) bool {
	switch {
	case d.Usage != subscribe:
		return method != subscribe && method != notify
	case d.Outgoing:
		return method == notify
	}
	return method == subscribe
}

func (m *Dialogs) receiveBye(d *model.Dialog, in *model.Incoming, why *model.Info) {
	if unanswered(d) {
		m.respond(d, d.Incoming, 487, "", "", lines{}.end()) // RFC 3261 15.1.2
	}
	m.respond(d, in, 200, "", "", lines{}.end())
	m.end(d, call.Ended{Leg: d.Id, Info: why})
	d.Incoming, d.Invite, d.Request, d.Over = nil, nil, nil, true
}

func (m *Dialogs) receiveRefer(d *model.Dialog, in *model.Incoming, req *model.Message) {
	if unanswered(d) {
		m.respond(d, in, 500, "", "", lines{}.add("Retry-After", "1").end())
		return
	}
	m.move(d, req.Flow)
	d.Incoming = in
	m.tell(d, call.Modified{Leg: d.Id, Request: req})
}

// receiveModification handles a request that refreshes the target (RFC 3261 14.2, RFC 3311 5.2).
func (m *Dialogs) receiveModification(d *model.Dialog, in *model.Incoming, req *model.Message) {
	onlyRefreshes := req.Method == update && req.Body.GetMedia() == nil && req.Body.GetInfo() == nil
	offering := d.Invite != nil || d.Request.GetMethod() == update
	switch {
	case unanswered(d):
		m.respond(d, in, 500, "", "", lines{}.add("Retry-After", "1").end())
		return
	case d.Invite != nil && d.Outgoing && d.Established && d.Flow.Trunk() && !onlyRefreshes:
		// One node's death has both ends re-anchor at once. Ours gives way, and our 200 brings the new address.
		d.Invite = nil
	case offering && !onlyRefreshes:
		m.respond(d, in, 491, "", "", lines{}.end())
		return
	}
	if req.Contact != "" {
		d.Target = req.Contact
	}
	m.move(d, req.Flow)
	if onlyRefreshes {
		m.grant(d, in, nil, 0)
		return
	}
	d.Incoming = in // The peer has seen our last answer, so its ACK no longer matters.
	m.tell(d, call.Modified{Leg: d.Id, Request: req})
}

func (m *Dialogs) receiveACK(req *model.Message) {
	d := m.dialogOf(req)
	if d == nil || d.Incoming.GetStatus() == 0 || d.Incoming.Cseq != req.Cseq {
		return
	}
	if d.Incoming.Status == 200 && req.Body.GetMedia() != nil {
		m.tell(d, call.AnswerReceived{Leg: d.Id, Media: req.Body.Media})
	}
	if d.Incoming.Orphaned {
		d.RetryAt = 0
	}
	d.Incoming = nil
	m.hear(d)
	m.settle(d)
}

// receiveCancel follows RFC 3261 9.2. Only a first INVITE waits long enough to be cancelled.
func (m *Dialogs) receiveCancel(req *model.Message) bool {
	tx := m.transactions[req.Transaction]
	if tx == nil {
		return false
	}
	m.send(req.Flow, response(200, "", echo(req, model.FormatID(tx.Leg)), "", lines{}.end()))
	if d := m.dialogs[tx.Leg]; d != nil && !d.Established && unanswered(d) {
		d.Incoming.Flow = req.Flow
		m.end(d, call.Ended{Leg: d.Id})
		m.refuse(d, call.Refuse{Status: 487})
		m.settle(d)
	}
	return true
}

// answerAgain answers a retransmission. One that came another way, or on another branch, shows where the answer is awaited now.
func (m *Dialogs) answerAgain(req *model.Message) {
	tx := m.transactions[req.Transaction]
	head := echo(req, model.FormatID(tx.Leg))
	if d := m.dialogs[tx.Leg]; d.GetIncoming().GetTransaction() == tx.Id && (!req.Flow.EqualVT(d.Incoming.Flow) || !bytes.Equal(head, d.Incoming.Head)) {
		m.move(d, req.Flow)
		d.Incoming.Head = head
		m.settle(d)
	}
	m.send(req.Flow, response(tx.Status, tx.Reason, head, tx.Contact, tx.Tail))
}

// answerOnce refuses a request that changed nothing, so the answer need not be remembered.
func (m *Dialogs) answerOnce(req *model.Message, status uint32) {
	m.send(req.Flow, response(status, "", echo(req, ""), "", lines{}.end()))
}

// respond sends a response and remembers it. For the dialog's Incoming, it also starts or ends the wait.
func (m *Dialogs) respond(d *model.Dialog, in *model.Incoming, status uint32, reason, contact string, tail lines) {
	tx := &model.Transaction{Id: in.Transaction, Leg: d.Id, Status: status, Reason: reason, Contact: contact, Tail: tail}
	m.transactions[tx.Id] = tx
	m.journal.Put(tx)
	m.send(in.Flow, response(status, reason, in.Head, contact, tail))
	if status < 200 {
		return
	}
	// Whole seconds, so that deletions share their commits.
	tx.ExpiresAt = (m.now+transactionLife)/model.Second*model.Second + model.Second
	m.expiries.Set(tx.Id, tx.ExpiresAt)
	switch {
	case in != d.Incoming:
	case in.Method != invite, status != 200 && in.Flow.Reliable() && !in.Flow.Trunk():
		d.Incoming = nil
	default: // A 2xx is repeated on any transport (RFC 3261 13.3.1.4).
		in.Status, in.Withheld = status, nil
		in.Resend, in.Deadline = &model.Resend{At: m.now + t1, Interval: t1}, m.now+transactionLife
	}
}

func (m *Dialogs) progress(d *model.Dialog, e call.Progress) {
	if !unanswered(d) {
		return
	}
	adopt(d, e.Content)
	contact := ""
	if e.Status > 100 {
		contact = contactOf(d, m.address(d))
	}
	m.respond(d, d.Incoming, e.Status, "", contact, answerState(m.warnings(e.Content), e.Content).endWith(e.Content))
}

func answerState(headers lines, content *model.Content) lines { // RFC 4964
	if content.GetUnconfirmed() {
		return headers.add("P-Answer-State", "Unconfirmed")
	}
	return headers
}

// unanswered reports whether the peer awaits our final response.
func unanswered(d *model.Dialog) bool { return d.Incoming != nil && d.Incoming.Status == 0 }

func (m *Dialogs) accept(d *model.Dialog, e call.Accept) {
	if !unanswered(d) {
		return
	}
	adopt(d, e.Content)
	if e.Content != nil && e.Content.Priority != nil && d.Incoming.Correctable {
		m.beginCorrection(d, e.Content)
		return
	}
	m.grant(d, d.Incoming, e.Content, e.Expires)
}

// grant sends a 200.
func (m *Dialogs) grant(d *model.Dialog, in *model.Incoming, content *model.Content, expires uint32) {
	tail := m.warnings(content)
	switch in.Method {
	case refer: // RFC 4488
		tail = tail.add("Refer-Sub", "false")
		fallthrough
	case message:
		m.respond(d, in, 200, "", "", tail.endWith(content))
		d.Released = d.Released || !d.Established
		return
	case subscribe:
		tail = tail.add("Expires", number(expires))
	default:
		tail = m.startTimer(d, in, answerState(tail, content).add("Allow", allowed).add("Supported", supported))
	}
	d.Established = true
	d.Told = m.addresses(d, content)
	m.respond(d, in, 200, "", contactOf(d, m.address(d)), tail.endWith(content))
}

func (m *Dialogs) refuse(d *model.Dialog, e call.Refuse) {
	if !unanswered(d) {
		return
	}
	tail := m.warnings(e.Content)
	if e.Status == 503 {
		tail = tail.add("Retry-After", retryAfter)
	}
	contact := ""
	if e.Content.GetSession() != 0 { // A redirection.
		adopt(d, e.Content)
		contact = contactOf(d, m.address(d))
	}
	m.respond(d, d.Incoming, e.Status, e.Reason, contact, tail.endWith(e.Content))
	if !d.Established {
		d.Released, d.Over, d.Request = true, true, nil
	}
}

func (m *Dialogs) warnings(content *model.Content) lines {
	return lines{}.addWarnings(m.env.System().Domain, content.GetWarnings()...)
}
