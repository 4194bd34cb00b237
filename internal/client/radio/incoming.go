package radio

import (
	"cmp"
	"context"
	"errors"
	"time"

	"github.com/emiago/sipgo/sip"

	"holdfast/internal/model"
)

// The requests that a call receives.

var errNotRinging = errors.New("the call is not waiting for this radio's answer")

func (r *Radio) onInvite(req *sip.Request, tx *sip.ServerTx, msg Message) {
	offer, info := msg.Body.Media, msg.Info()
	if !r.accepts(offer) {
		reply(req, tx, sip.StatusNotAcceptableHere)
		return
	}
	c, err := r.newCall(r.acceptDialog(req), info.SessionType, info.CallingGroup, offer.Floor != nil && !r.cfg.Plain)
	if err != nil {
		reply(req, tx, sip.StatusInternalServerError)
		return
	}
	c.invitation, c.inviteTx = msg, tx
	c.update(func() {
		c.applyRequest(msg)
		c.advance(Ringing)
	})
	r.addUsage(c.dialog.callID, c)
	// sipgo holds the transaction's lock while it reports a CANCEL.
	if !tx.OnCancel(func(*sip.Request) { go c.end(ErrCancelled) }) {
		c.end(ErrCancelled)
	}
	switch r.cfg.Answering {
	case Ring:
		c.sendProvisional(sip.StatusRinging, "")
	case Unconfirmed:
		c.sendProvisional(sip.StatusSessionInProgress, "Unconfirmed")
	case AutoAnswer:
		_ = c.Answer()
	case Ignore:
	}
	r.Calls.add(c)
}

func (c *Call) sendProvisional(status int, answerState string) {
	res := respondTo(c.inviteTx.Origin(), status)
	fill(res, headers("Contact", c.radio.contact(), "P-Answer-State", answerState), nil)
	_ = c.inviteTx.Respond(res)
}

// Answer accepts a call that came from [Radio.Calls].
func (c *Call) Answer() (err error) {
	c.update(func() {
		if c.inviteTx == nil || c.state.Phase != Ringing {
			err = cmp.Or(c.Err(), errNotRinging)
			return
		}
		err = c.sendOK(c.inviteTx, c.invitation)
		if err == nil {
			c.advance(Established)
		}
	})
	return err
}

// Decline refuses a call that came from [Radio.Calls], with a status such as 486 or 603.
func (c *Call) Decline(status int) error {
	if c.inviteTx == nil || c.State().Phase != Ringing {
		return cmp.Or(c.Err(), errNotRinging)
	}
	defer c.end(ErrHungUp)
	return c.inviteTx.Respond(respondTo(c.inviteTx.Origin(), status))
}

func (c *Call) serve(req *sip.Request, tx *sip.ServerTx, msg Message) {
	if req.IsAck() {
		c.update(func() { c.acked = max(c.acked, req.CSeq().SeqNo) })
		return
	}
	if status := c.dialog.checkRequest(req); status != 0 {
		reply(req, tx, status)
		return
	}
	switch req.Method {
	case sip.INVITE, sip.UPDATE:
		c.update(func() { c.onModify(req, tx, msg) })
	case sip.BYE:
		reply(req, tx, sip.StatusOK)
		c.Messages.add(msg)
		c.end(ErrReleased)
	default:
		c.update(func() {
			c.applyInfo(msg.Body.Info)
			c.Messages.add(msg)
			reply(req, tx, sip.StatusOK)
		})
	}
}

// onModify needs the lock. It answers a re-INVITE or an UPDATE.
func (c *Call) onModify(req *sip.Request, tx *sip.ServerTx, msg Message) {
	switch offer := msg.Body.Media; {
	case req.IsInvite() && c.inviting:
		reply(req, tx, sip.StatusRequestPending)
	case offer != nil && !c.radio.accepts(offer):
		reply(req, tx, sip.StatusNotAcceptableHere)
	default:
		c.dialog.updateTarget(req)
		c.applyRequest(msg)
		c.Messages.add(msg)
		_ = c.sendOK(tx, msg)
	}
}

// applyRequest needs the lock. It takes in what an INVITE or UPDATE says.
func (c *Call) applyRequest(msg Message) {
	c.applyRemoteSDP(msg.Body.Media)
	c.applyInfo(msg.Body.Info)
	c.state.Priority = cmp.Or(msg.Header("Resource-Priority"), c.state.Priority)
}

// sendOK needs the lock. It sends the 200 to an INVITE or UPDATE.
func (c *Call) sendOK(tx *sip.ServerTx, msg Message) error {
	req := tx.Origin()
	list, b := c.radio.sessionHeaders(), &model.Body{}
	interval, refresher := sessionExpires(msg)
	if interval != 0 {
		list = append(list, headers("Require", "timer", "Session-Expires", seconds(interval)+";refresher="+refresher)...)
	}
	if msg.Body.Media != nil {
		b.Media = c.answer(msg.Body.Media)
	}
	res := respondTo(req, sip.StatusOK)
	fill(res, list, encode(b))
	if err := tx.Respond(res); err != nil {
		return err
	}
	c.startTimer(interval, refresher == "uas")
	if req.IsInvite() {
		go c.repeatUntilACK(tx, res)
	}
	return nil
}

// repeatUntilACK does what a transaction leaves to its user (RFC 3261 13.3.1.4).
func (c *Call) repeatUntilACK(tx *sip.ServerTx, res *sip.Response) {
	cseq := res.CSeq().SeqNo
	for interval := sip.T1; ; interval = min(2*interval, sip.T2) {
		if c.ackedWithin(interval, cseq) || c.Err() != nil || tx.Respond(res) != nil {
			return
		}
	}
}

func (c *Call) ackedWithin(limit time.Duration, cseq uint32) bool {
	ctx, cancel := context.WithTimeout(context.Background(), limit)
	defer cancel()
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.await(ctx, func() bool { return c.acked >= cseq }) == nil
}

// accepts reports whether an offer has the radio's codec, and a key of its suite if it encrypts.
func (r *Radio) accepts(offer *model.Media) bool {
	if r.cfg.Codec.in(offer) == nil {
		return false
	}
	mayBeClear := r.cfg.NeedsSRTP != nil && !offer.Audio.Secure()
	return r.cfg.SRTP == 0 || mayBeClear || keyIn(offer.Audio, r.cfg.SRTP).Key != ""
}
