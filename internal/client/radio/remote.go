package radio

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"time"

	"github.com/emiago/sipgo/sip"

	"holdfast/internal/codec/floormsg"
	"holdfast/internal/model"
)

// What one user asks of another's radio (TS 24.379 10.1.4, 10.1.5, 11.1.5, 11.1.7), or does in its place.

// RemoteRequest is such a request, to send or as it was received.
type RemoteRequest struct {
	Procedure model.Remote
	// User is whose radio is asked, or in a request that was received, who asks.
	User string
	// Group is the one to call or to select, and Callee the user to call.
	Group, Callee string
	// Silent asks that the radio's user not be told of a call that it makes.
	Silent bool
	// Urgency is that of a call-back: low, normal or high.
	Urgency string
	// NeedsAffiliation says that the radio must affiliate to the group that it is to select.
	NeedsAffiliation bool
}

// RemoteResponse is a radio's answer to a RemoteRequest. That to a call-back, or to its cancellation, has no Outcome.
type RemoteResponse struct {
	Procedure            model.Remote
	User, Group, Outcome string
}

// AskRemotely returns when the server has taken the request. The other radio's answer comes in [Radio.RemoteResponses].
func (r *Radio) AskRemotely(ctx context.Context, ask RemoteRequest) error {
	info := &model.Info{RequestType: ask.Procedure.Request(), RequestUri: ask.Group, CalledParty: ask.Callee}
	switch ask.Procedure {
	case model.RemoteGroupCall, model.RemotePrivateCall:
		info.NotifyRemoteUser = model.Indicate(!ask.Silent)
	case model.CallBackRequest:
		info.Urgency, info.TimeOfRequest = cmp.Or(ask.Urgency, "normal"), time.Now().UTC().Format(time.RFC3339)
	}
	return r.sendRemote(ctx, ask.User, info)
}

// AnswerRemote tells whoever sent a request whether the radio has done as asked.
func (r *Radio) AnswerRemote(ctx context.Context, asked RemoteRequest, done bool) error {
	outcome := model.Fail
	if done {
		outcome = model.Success
	}
	info := &model.Info{ResponseType: asked.Procedure.Response(), RequestUri: asked.Group, CalledParty: asked.Callee}
	switch asked.Procedure {
	case model.RemoteGroupCall, model.RemotePrivateCall:
		info.RemoteCallOutcome = outcome
	case model.GroupChange:
		info.GroupChangeOutcome = outcome
	}
	return r.sendRemote(ctx, asked.User, info)
}

func (r *Radio) sendRemote(ctx context.Context, user string, info *model.Info) error {
	b := &model.Body{Info: info, Recipients: &model.ResourceList{Uris: []string{user}}}
	_, err := r.newDialog(r.service).do(ctx, request{method: sip.MESSAGE, headers: r.serviceHeaders(), body: encode(b)})
	return err
}

func isRemote(msg Message) bool {
	procedure, _ := msg.Info().Remote()
	return msg.Method == "MESSAGE" && procedure != ""
}

func (r *Radio) onRemote(info *model.Info) {
	procedure, isResponse := info.Remote()
	if isResponse {
		r.RemoteResponses.add(RemoteResponse{
			Procedure: procedure, User: info.CallingUser, Group: info.CallingGroup, Outcome: cmp.Or(info.RemoteCallOutcome, info.GroupChangeOutcome),
		})
		return
	}
	r.RemoteRequests.add(RemoteRequest{
		Procedure: procedure, User: info.CallingUser, Group: info.CallingGroup, Callee: info.CalledParty, Urgency: info.Urgency,
		Silent: info.NotifyRemoteUser == model.False, NeedsAffiliation: info.AffiliationRequired == model.True,
	})
}

// AffiliateAnother publishes the whole set of groups that another user is to follow (TS 24.379 9.2.1.2).
func (r *Radio) AffiliateAnother(ctx context.Context, user string, groups ...string) error {
	expires := forever
	if len(groups) == 0 {
		expires = "0"
	}
	wanted := &model.Presence{Entity: user, ClientId: r.instance, PublicationId: rand.Text(), Listed: groups}
	_, err := r.newDialog(r.service).do(ctx, request{
		method:  sip.PUBLISH,
		headers: headers("P-Preferred-Service", icsi, "Event", "presence", "Expires", expires),
		body:    encode(&model.Body{Info: &model.Info{RequestUri: user}, Presence: wanted}),
	})
	return err
}

// WatchAnother subscribes to the groups that another user is affiliated to.
func (r *Radio) WatchAnother(ctx context.Context, user string) (*Subscription, error) {
	return r.subscribe(ctx, r.service, "presence", forever, &model.Info{RequestUri: user})
}

// RevokeFloor takes the floor from whoever is talking (TS 24.380 6.2.4.3.10), and waits until that user no longer has it.
// A talker has a few seconds to finish. A refusal is a [*Denial].
func (c *Call) RevokeFloor(ctx context.Context) error {
	state := c.State()
	if state.Floor != FloorTaken && state.Floor != FloorQueued {
		return errors.New("nobody else is talking")
	}
	revoke := floormsg.Message{Type: floormsg.RevokeRequest, User: state.Talker}
	answer, err := c.exchange(ctx, revoke, floormsg.Idle, floormsg.Taken, floormsg.Granted, floormsg.Deny)
	if err == nil && answer.Type == floormsg.Deny {
		return fmt.Errorf("%w: %s", &Denial{answer.Cause}, answer.Phrase)
	}
	return err
}
