package radio

import (
	"context"

	"github.com/emiago/sipgo/sip"

	"holdfast/internal/codec/body"
	"holdfast/internal/model"
)

// The SIP requests of a standard handset's start, which carry its user's access token.

// Authorise logs the token's user in on this radio, and publishes the radio's answer mode (TS 24.379 7.2.2).
func (r *Radio) Authorise(ctx context.Context, accessToken string) error {
	device := &model.Binding{Instance: r.instance, AutomaticAnswer: new(r.cfg.Answering == AutoAnswer)}
	_, err := r.newDialog(r.service).do(ctx, request{
		method:  sip.PUBLISH,
		headers: headers("P-Preferred-Service", icsi, "Event", "poc-settings", "Expires", forever),
		body:    encode(&model.Body{Others: []*model.Part{body.TokenInfo(accessToken, r.instance), body.Settings([]*model.Binding{device})}}),
	})
	return err
}

// WatchDocuments subscribes to the changes of documents or folders, given their paths under the XCAP root (RFC 5875).
func (r *Radio) WatchDocuments(ctx context.Context, accessToken string, paths ...string) (*Subscription, error) {
	s := &Subscription{dialog: r.newDialog(r.service), event: "xcap-diff"}
	r.addUsage(s.dialog.callID, s) // The first NOTIFY may overtake the 200.
	if err := s.Rewatch(ctx, accessToken, paths...); err != nil {
		s.end(err)
		return nil, err
	}
	return s, nil
}

// Rewatch gives a subscription to documents other paths. With none, it keeps those that it has.
func (s *Subscription) Rewatch(ctx context.Context, accessToken string, paths ...string) error {
	if len(paths) == 0 {
		return s.sendSubscribe(ctx, forever, nil)
	}
	info := body.TokenInfo(accessToken, s.dialog.radio.instance)
	return s.sendSubscribe(ctx, forever, encode(&model.Body{Recipients: &model.ResourceList{Uris: paths}, Others: []*model.Part{info}}))
}
