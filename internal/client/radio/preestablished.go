package radio

import (
	"context"
	"crypto/rand"
	"errors"
	"net/url"
	"strings"

	"github.com/emiago/sipgo/sip"

	"holdfast/internal/codec/floormsg"
	"holdfast/internal/model"
)

// Pre-established sessions (TS 24.379 8). One is a [Call] that carries call after call.

// ErrDisconnected is the outcome of a REFER whose call did not come about.
var ErrDisconnected = errors.New("the server sent Disconnect")

// Preestablish negotiates media for calls to come.
func (r *Radio) Preestablish(ctx context.Context, options ...Option) (*Call, error) {
	c, err := r.newCall(r.newDialog(sip.Uri{Scheme: "sip", User: "pre-established", Host: r.service.Host}), "", "", true)
	if err != nil {
		return nil, err
	}
	r.addUsage(c.dialog.callID, c)
	if _, err := c.invite(ctx, applyOptions(r.info("", ""), options), &model.Body{}, r.serviceHeaders()); err != nil {
		c.end(err)
		return nil, err
	}
	return c, nil
}

// Refer asks for a call of a session type on a pre-established session, and returns its Connect.
func (c *Call) Refer(ctx context.Context, kind, to string, options ...Option) (FloorMessage, error) {
	outcome := make(chan FloorMessage, 1)
	c.update(func() { c.floor.outcome = outcome })
	if _, err := c.SendRefer(ctx, kind, to, options...); err != nil {
		return FloorMessage{}, err
	}
	select {
	case msg := <-outcome:
		if msg.Type == floormsg.Disconnect {
			return msg, ErrDisconnected
		}
		return msg, nil
	case <-c.ctx.Done():
		return FloorMessage{}, c.Err()
	case <-ctx.Done():
		return FloorMessage{}, context.Cause(ctx)
	}
}

// SendRefer is [Call.Refer] without the wait for Connect. It returns the REFER's own response.
func (c *Call) SendRefer(ctx context.Context, kind, to string, options ...Option) (Message, error) {
	in := applyOptions(c.radio.info(kind, ""), options)
	embedded := &model.Body{Info: in.info}
	query := "?"
	c.update(func() {
		c.kind, c.group = kind, ""
		if kind == model.Chat || kind == model.Prearranged {
			c.group = to
		}
		if in.implicit || in.duplex {
			embedded.Media = c.describe()
			embedded.Media.Floor.ImplicitRequest = in.implicit
			if in.duplex {
				embedded.Media.Floor = nil
			}
		}
	})
	if kind == model.Private {
		query += "Answer-Mode=" + in.answerMode + "&"
	}
	part := in.body(embedded)
	query += "Content-Type=" + escape(part.ContentType) + "&body=" + escape(string(part.Content))
	list := &model.ResourceList{}
	for _, target := range append([]string{to}, in.others...) {
		list.Uris = append(list.Uris, target+query)
	}
	id := rand.Text() + "@" + c.radio.service.Host
	return c.refer(ctx, "<cid:"+id+">", encode(&model.Body{Recipients: list}),
		"Require", "multiple-refer", "Content-ID", "<"+id+">", "Resource-Priority", in.priority)
}

func escape(text string) string { return strings.ReplaceAll(url.QueryEscape(text), "+", "%20") }

// ReferInDialog sends the short form, which names only whom to call, inside the session's dialog.
func (c *Call) ReferInDialog(ctx context.Context, to string) (Message, error) {
	return c.dialog.do(ctx, request{method: sip.REFER, headers: headers("Refer-To", "<"+to+">", "Refer-Sub", "false")})
}

// Leave leaves the call of a pre-established session, and keeps the session.
func (c *Call) Leave(ctx context.Context) error {
	var session string
	c.update(func() {
		session = c.state.Session
		if session == "" {
			session = c.Identity()
		}
		c.disconnect()
	})
	_, err := c.refer(ctx, "<"+session+";method=BYE>", nil)
	return err
}

func (c *Call) refer(ctx context.Context, to string, body *model.Part, extra ...string) (Message, error) {
	c.dialog.mu.Lock()
	d, target := c.radio.newDialog(c.dialog.target), c.dialog.callID+";local-tag="+c.dialog.localTag+";remote-tag="+c.dialog.remoteTag
	c.dialog.mu.Unlock()
	return d.do(ctx, request{method: sip.REFER, body: body, headers: headers(append(extra,
		"Contact", c.radio.contact(), "Refer-To", to, "Target-Dialog", target, "Refer-Sub", "false", "Supported", "norefersub")...)})
}

// onCallControl acknowledges a Connect or Disconnect, and acts on it (TS 24.380 9.2).
func (c *Call) onCallControl(msg FloorMessage) {
	reason := uint16(floormsg.Accepted)
	if msg.Type == floormsg.Connect {
		reason = c.radio.cfg.ConnectReason
	}
	// The error is ignored, because the server repeats its message until an Acknowledge arrives.
	_ = c.sendFloor(floormsg.Message{Type: floormsg.Acknowledge, Call: &floormsg.Call{Reason: reason}})
	c.update(func() {
		c.FloorMessages.add(msg)
		switch {
		case msg.Type == floormsg.Disconnect:
			c.disconnect()
		case reason == floormsg.Accepted && c.state.Session != msg.Call.Session:
			c.state.Session, c.floor.sequenced = msg.Call.Session, false
			if msg.Call.Inviting != "" {
				c.kind, c.group = sessionTypes[msg.Call.SessionType], msg.Call.Group
			}
		}
		if c.floor.outcome != nil {
			c.floor.outcome <- msg
			c.floor.outcome = nil
		}
	})
}

var sessionTypes = map[uint8]string{
	floormsg.SessionPrivate: model.Private, floormsg.SessionPrearranged: model.Prearranged, floormsg.SessionChat: model.Chat,
}

// disconnect needs the lock.
func (c *Call) disconnect() {
	s := &c.state
	s.Session, s.Level, s.Floor, s.Talker, c.floor.sequenced = "", model.Normal, 0, "", false
}
