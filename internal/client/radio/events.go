package radio

import (
	"context"
	"crypto/rand"
	"errors"
	"strings"

	"github.com/emiago/sipgo/sip"

	"holdfast/internal/model"
)

// Affiliations, alerts and subscriptions: all that needs no call.

// forever is the Expires of an affiliation (TS 24.379 9.2.1.2).
const forever = "4294967295"

// ErrTerminated follows the last notification of a subscription.
var ErrTerminated = errors.New("the subscription is terminated")

// Affiliate publishes the whole set of groups that the user wants to follow.
func (r *Radio) Affiliate(ctx context.Context, groups ...string) error {
	return r.publish(ctx, &model.Presence{Listed: groups})
}

func (r *Radio) publish(ctx context.Context, wanted *model.Presence) error {
	expires := forever
	if len(wanted.Listed) == 0 {
		expires = "0"
	}
	wanted.Entity, wanted.ClientId, wanted.PublicationId = r.cfg.User, r.instance, rand.Text()
	_, err := r.newDialog(r.service).do(ctx, request{
		method:  sip.PUBLISH,
		headers: headers("P-Preferred-Service", icsi, "Event", "presence", "Expires", expires),
		body:    encode(&model.Body{Info: &model.Info{RequestUri: r.cfg.User}, Presence: wanted}),
	})
	return err
}

// SendMessage sends a MESSAGE about a group, with an option such as [Alert], [CancelAlert] or [CancelEmergency].
func (r *Radio) SendMessage(ctx context.Context, group string, options ...Option) error {
	in := applyOptions(r.info("", group), options)
	_, err := r.newDialog(r.service).do(ctx, request{
		method: sip.MESSAGE, headers: r.serviceHeaders(), body: in.body(&model.Body{Info: in.info}), distress: in.raisesDistress(),
	})
	return err
}

// Subscription is a standing request for state (RFC 6665).
type Subscription struct {
	// Notifications has each NOTIFY. They were answered 200.
	Notifications Feed[Message]

	dialog *dialog
	event  string
}

// WatchAffiliations subscribes to the groups that the user is affiliated to.
func (r *Radio) WatchAffiliations(ctx context.Context) (*Subscription, error) {
	return r.subscribe(ctx, r.service, "presence", forever, &model.Info{RequestUri: r.cfg.User})
}

// WatchConference subscribes, for an hour, to who is in a group's call.
func (c *Call) WatchConference(ctx context.Context) (*Subscription, error) {
	return c.radio.subscribe(ctx, c.dialog.remoteTarget(), "conference", "3600", &model.Info{RequestUri: c.info().RequestUri})
}

func (r *Radio) subscribe(ctx context.Context, to sip.Uri, event, expires string, about *model.Info) (*Subscription, error) {
	s := &Subscription{dialog: r.newDialog(to), event: event}
	r.addUsage(s.dialog.callID, s) // The first NOTIFY may overtake the 200.
	if err := s.sendSubscribe(ctx, expires, encode(&model.Body{Info: about})); err != nil {
		s.end(err)
		return nil, err
	}
	return s, nil
}

// Unsubscribe ends the subscription. A last notification follows.
func (s *Subscription) Unsubscribe(ctx context.Context) error { return s.sendSubscribe(ctx, "0", nil) }

func (s *Subscription) sendSubscribe(ctx context.Context, expires string, body *model.Part) error {
	res, err := s.dialog.do(ctx, request{method: sip.SUBSCRIBE, body: body, headers: headers(
		"Contact", s.dialog.radio.contact(), "P-Preferred-Service", icsi, "Event", s.event, "Expires", expires,
	)})
	if err == nil {
		s.dialog.updateTarget(res.raw)
	}
	return err
}

func (s *Subscription) serve(req *sip.Request, tx *sip.ServerTx, msg Message) {
	if status := s.dialog.checkRequest(req); status != 0 {
		reply(req, tx, status)
		return
	}
	s.dialog.updateTarget(req)
	s.Notifications.add(msg) // The 200 lets the next NOTIFY come, so adding this one first keeps their order.
	reply(req, tx, sip.StatusOK)
	if strings.HasPrefix(msg.Header("Subscription-State"), "terminated") {
		s.end(ErrTerminated)
	}
}

func (s *Subscription) end(why error) {
	s.dialog.radio.removeUsage(s.dialog.callID)
	s.Notifications.close(why)
}
