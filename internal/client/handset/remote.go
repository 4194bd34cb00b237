package handset

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"holdfast/internal/client/radio"
	"holdfast/internal/model"
)

// revokeTimeout outlasts the 3 s that a talker has to give the floor up.
const revokeTimeout = 6 * time.Second

var remoteCommands = []command{
	{"remote-join", "USER GROUP", "have a user's radio call a group", askCommand(model.RemoteGroupCall)},
	{"remote-call", "USER CALLEE", "have a user's radio call another user", askCommand(model.RemotePrivateCall)},
	{"remote-follow", "USER GROUP", "have a user's radio select another group", askCommand(model.GroupChange)},
	{"call-back", "USER", "ask a user to call you", askCommand(model.CallBackRequest)},
	{"cancel-call-back", "USER", "withdraw that", askCommand(model.CallBackCancel)},
	{"affiliate", "USER GROUP...", "set all the groups that another user follows", (*handset).affiliateAnother},
	{"revoke", "", "take the floor from whoever is talking", (*handset).revokeFloor},
}

func (h *handset) identities(argument string) (ids []string, _ error) {
	for name := range strings.FieldsSeq(argument) {
		id, err := h.identity(name)
		if err != nil {
			return nil, err
		}
		ids = append(ids, id)
	}
	return ids, nil
}

func askCommand(procedure model.Remote) func(*handset, context.Context, string) error {
	return func(h *handset, ctx context.Context, argument string) error {
		ids, err := h.identities(argument)
		if err != nil {
			return err
		}
		ask := radio.RemoteRequest{Procedure: procedure, User: ids[0]}
		wanted := 2
		switch procedure {
		case model.RemotePrivateCall:
			ask.Callee = ids[len(ids)-1]
		case model.RemoteGroupCall, model.GroupChange:
			ask.Group = ids[len(ids)-1]
		default:
			wanted = 1
		}
		if len(ids) != wanted {
			return fmt.Errorf("it takes %d names, not %d", wanted, len(ids))
		}
		return h.radio.AskRemotely(ctx, ask)
	}
}

func (h *handset) affiliateAnother(ctx context.Context, argument string) error {
	ids, err := h.identities(argument)
	if err != nil {
		return err
	}
	return h.radio.AffiliateAnother(ctx, ids[0], ids[1:]...)
}

func (h *handset) revokeFloor(ctx context.Context, _ string) error {
	call, err := h.current()
	if err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(ctx, revokeTimeout)
	defer cancel()
	return call.RevokeFloor(ctx)
}

// obeyRemoteRequests does what each request asks, and answers with the outcome.
func (h *handset) obeyRemoteRequests(ctx context.Context) {
	for {
		asked, err := h.radio.RemoteRequests.Next(ctx)
		if err != nil {
			return
		}
		failure := h.obey(ctx, asked)
		err = errors.Join(failure, h.radio.AnswerRemote(ctx, asked, failure == nil))
		if err != nil && ctx.Err() == nil {
			h.printf("the request of %s has failed: %v", asked.User, err)
		}
	}
}

// obey shows even a silent request, since this radio prints all that happens.
func (h *handset) obey(ctx context.Context, asked radio.RemoteRequest) error {
	switch asked.Procedure {
	case model.CallBackRequest:
		h.printf("%s asks you to call back (urgency: %s)", asked.User, cmp.Or(asked.Urgency, "normal"))
		return nil
	case model.CallBackCancel:
		h.printf("%s no longer asks you to call back", asked.User)
		return nil
	}
	if call, _ := h.current(); call != nil && call.State().Level != model.Normal {
		return errors.New("this radio stays in its emergency call")
	}
	switch asked.Procedure {
	case model.GroupChange:
		h.printf("%s has this radio select %s", asked.User, asked.Group)
		return h.follow(ctx, asked.Group)
	case model.RemoteGroupCall:
		h.printf("%s has this radio call %s", asked.User, asked.Group)
		return h.join(ctx, asked.Group)
	}
	h.printf("%s has this radio call %q", asked.User, asked.Callee)
	return h.callUser(ctx, asked.Callee)
}

func (h *handset) showRemoteResponses(ctx context.Context) {
	for {
		r, err := h.radio.RemoteResponses.Next(ctx)
		if err != nil {
			return
		}
		h.printf("the radio of %s answers the %s: %s", r.User, r.Procedure.Request(), cmp.Or(r.Outcome, "received"))
	}
}
