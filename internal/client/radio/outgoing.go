package radio

import (
	"cmp"
	"context"
	"fmt"
	"math/rand/v2"
	"strings"
	"sync/atomic"
	"time"

	"github.com/emiago/sipgo/sip"

	"holdfast/internal/model"
)

// The INVITEs that a radio sends.

// Join joins a chat group's call.
func (r *Radio) Join(ctx context.Context, group string, options ...Option) (*Call, error) {
	return r.connect(ctx, model.Chat, group, options)
}

// CallGroup starts or rejoins a prearranged group's call.
func (r *Radio) CallGroup(ctx context.Context, group string, options ...Option) (*Call, error) {
	return r.connect(ctx, model.Prearranged, group, options)
}

// CallAnyGroup starts or joins the call of a group whose type the radio does not know.
func (r *Radio) CallAnyGroup(ctx context.Context, group string, options ...Option) (*Call, error) {
	return r.connect(ctx, "", group, options)
}

// CallUser makes a private call, and waits for the answer.
func (r *Radio) CallUser(ctx context.Context, user string, options ...Option) (*Call, error) {
	return r.connect(ctx, model.Private, user, options)
}

func (r *Radio) connect(ctx context.Context, kind, to string, options []Option) (*Call, error) {
	c, err := r.Dial(kind, to, options...)
	if err != nil {
		return nil, err
	}
	if err := c.Answered(ctx); err != nil {
		go func() { _ = c.Hangup(r.ctx) }()
		return nil, err
	}
	return c, nil
}

// Dial starts a call of a session type, such as [model.Private], without waiting for the answer.
func (r *Radio) Dial(kind, to string, options ...Option) (*Call, error) {
	target, group, b := r.service, to, &model.Body{}
	if kind == model.Private || kind == model.FirstToAnswer {
		group, b.Recipients = "", &model.ResourceList{}
	}
	in := applyOptions(r.info(kind, group), options)
	if r.cfg.Plain || in.session != "" {
		var err error
		target, err = parseURI(cmp.Or(in.session, to))
		if err != nil {
			return nil, err
		}
	}
	if b.Recipients != nil {
		b.Recipients.Uris = append([]string{to}, in.others...)
	}
	c, err := r.newCall(r.newDialog(target), kind, group, !in.duplex && !r.cfg.Plain)
	if err != nil {
		return nil, err
	}
	r.addUsage(c.dialog.callID, c)
	extra := r.serviceHeaders()
	if kind == model.Private && !r.cfg.Plain {
		extra = append(extra, sip.NewHeader("Answer-Mode", in.answerMode))
	}
	go func() {
		if _, err := c.invite(c.ctx, in, b, extra); err != nil {
			c.end(err)
		}
	}()
	return c, nil
}

// Modify sends a re-INVITE, again after glare, and returns its final response.
// With no options it only refreshes the session.
func (c *Call) Modify(ctx context.Context, options ...Option) (Message, error) {
	for {
		res, err := c.invite(ctx, applyOptions(c.info(), options), &model.Body{}, nil)
		if res.Status == sip.StatusCallTransactionDoesNotExists {
			c.end(err) // RFC 3261 12.2.1.2
		}
		if res.Status != sip.StatusRequestPending {
			return res, err
		}
		select {
		case <-time.After(c.glareDelay()):
		case <-ctx.Done():
			return res, err
		}
	}
}

// glareDelay is longer for whoever chose the Call-ID (RFC 3261 14.1).
func (c *Call) glareDelay() time.Duration {
	if c.inviteTx == nil {
		return 2100*time.Millisecond + rand.N(1900*time.Millisecond)
	}
	return rand.N(2 * time.Second)
}

// invite carries out one INVITE transaction, up to its ACK.
func (c *Call) invite(ctx context.Context, in *requestOptions, b *model.Body, extra []sip.Header) (Message, error) {
	c.offering.Lock()
	defer c.offering.Unlock()
	if err := c.Err(); err != nil {
		return Message{}, err
	}
	c.update(func() { c.inviting, b.Media, b.Info = true, c.offer(in.implicit), in.info })
	if c.radio.cfg.Plain {
		b = &model.Body{Media: b.Media}
	}
	var accepted atomic.Uint32 // The CSeq, once there is a dialog to send its ACK in.
	acknowledge := func() {
		if cseq := accepted.Load(); cseq != 0 {
			c.dialog.acknowledge(cseq)
		}
	}
	res, err := c.dialog.do(ctx, request{
		method: sip.INVITE, body: in.body(b), inviteHooks: inviteHooks{c.onProvisional, acknowledge}, distress: in.raisesDistress(),
		headers: append(append(c.radio.sessionHeaders(), extra...), headers(
			"Session-Expires", seconds(c.radio.cfg.SessionExpires),
			"Resource-Priority", in.priority,
		)...),
	})
	if res.Status != 0 {
		c.Messages.add(res)
	}
	// The ACK leaves under the lock: the server's next re-INVITE must not find ours still
	// pending, and the user's next request must not overtake the ACK.
	c.update(func() {
		c.inviting = false
		if err == nil {
			c.onAccepted(in, res)
			accepted.Store(res.raw.CSeq().SeqNo)
			acknowledge()
		}
	})
	return res, err
}

// onAccepted needs the lock.
func (c *Call) onAccepted(in *requestOptions, res Message) {
	c.dialog.updateTarget(res.raw)
	c.applyRemoteSDP(res.Body.Media)
	if c.state.Level != model.Emergency || in.info.ImminentPeril != model.True { // An emergency outranks imminent peril.
		c.applyInfo(in.info)
	}
	c.applyInfo(res.Body.Info)
	c.group = cmp.Or(res.Info().CallingGroup, c.group)
	interval, refresher := sessionExpires(res)
	c.startTimer(interval, refresher != "uas")
	c.advance(Established)
}

// onProvisional takes a provisional response, and acknowledges a reliable one (RFC 3262 4).
func (c *Call) onProvisional(invite *sip.Request, res Message) {
	c.Messages.add(res)
	c.update(func() {
		c.proceeding = invite
		if res.Status == sip.StatusRinging {
			c.advance(Ringing)
		}
		rseq := res.Header("RSeq")
		if rseq == "" || rseq == c.rseq {
			return
		}
		c.rseq = rseq
		c.dialog.updateTarget(res.raw)
		c.applyRemoteSDP(res.Body.Media)
		rack := fmt.Sprintf("%s %d INVITE", rseq, invite.CSeq().SeqNo)
		go func() { _, _ = c.dialog.do(c.ctx, request{method: sip.PRACK, headers: headers("RAck", rack)}) }()
	})
}

// cancel withdraws the first INVITE. If the answer crosses the CANCEL, a BYE follows.
func (c *Call) cancel(ctx context.Context) error {
	c.mu.Lock()
	err := c.await(ctx, func() bool { return c.proceeding != nil || c.state.Phase >= Established })
	invite, phase := c.proceeding, c.state.Phase
	c.mu.Unlock()
	if err == nil && phase < Established {
		_, err = c.radio.transact(ctx, cancelOf(invite), c.radio.Node(), inviteHooks{})
	}
	if err == nil {
		_, err = c.Await(ctx, func(s State) bool { return s.Phase >= Established })
	}
	if err != nil {
		return err
	}
	return c.Hangup(ctx)
}

func (c *Call) info() *model.Info {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.radio.info(c.kind, c.group)
}

func (r *Radio) info(kind, requestURI string) *model.Info {
	isAdHoc := kind == model.AdHoc || model.IsAdHocGroup(requestURI)
	return &model.Info{SessionType: kind, RequestUri: requestURI, ClientId: r.instance, AdHoc: isAdHoc}
}

// serviceHeaders mark a first request as MCPTT's (TS 24.379 6.2.1).
func (r *Radio) serviceHeaders() []sip.Header {
	if r.cfg.Plain {
		return nil
	}
	return headers(
		"Accept-Contact", "*;+g.3gpp.mcptt;require;explicit",
		"Accept-Contact", "*;"+icsiTag+";require;explicit",
		"P-Preferred-Service", icsi,
	)
}

// sessionHeaders go in each INVITE and its 200.
func (r *Radio) sessionHeaders() []sip.Header {
	allow, supported := "INVITE, ACK, CANCEL, BYE, OPTIONS, INFO, MESSAGE, NOTIFY", "timer"
	if r.cfg.Correctable {
		allow, supported = allow+", PRACK, UPDATE", supported+", 100rel"
	}
	return headers("Contact", r.contact(), "Allow", allow, "Supported", supported)
}

// startTimer needs the lock. The refresher refreshes halfway; the other side waits for that (RFC 4028 10).
func (c *Call) startTimer(interval time.Duration, weRefresh bool) {
	if c.timer != nil {
		c.timer.Stop()
	}
	switch {
	case interval == 0 || c.state.Phase == Ended:
	case weRefresh:
		c.timer = time.AfterFunc(interval/2, func() { _, _ = c.Modify(c.ctx) })
	default:
		c.timer = time.AfterFunc(interval, func() { _ = c.Hangup(c.ctx) })
	}
}

func sessionExpires(msg Message) (interval time.Duration, refresher string) {
	value, params, _ := strings.Cut(msg.Header("Session-Expires"), ";")
	interval, _ = time.ParseDuration(value + "s")
	_, refresher, _ = strings.Cut(params, "refresher=")
	return interval, cmp.Or(refresher, "uas")
}

// seconds returns "" for 0, which leaves the header out.
func seconds(d time.Duration) string {
	if d == 0 {
		return ""
	}
	return fmt.Sprint(int64(d / time.Second))
}
