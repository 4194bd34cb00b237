package radio

import (
	"context"

	"github.com/emiago/sipgo/sip"

	"holdfast/internal/model"
)

// Regroups (TS 24.379 16). Word of one comes in [Radio.Messages], with the Regrouping in its Body.

// Via names the user's own group, which a call to a regroup of groups must.
func Via(group string) Option { return func(in *requestOptions) { in.info.AssociatedGroup = group } }

// RegroupGroups patches groups into one with a new ID. preconfigured is the group whose settings it gets, and may be "".
func (r *Radio) RegroupGroups(ctx context.Context, id, preconfigured string, groups ...string) error {
	return r.regroup(ctx, &model.Regrouping{Action: model.CreateRegroup, Id: id, PreconfiguredGroup: preconfigured, Groups: groups})
}

// RegroupUsers is RegroupGroups for users, whose own groups go on.
func (r *Radio) RegroupUsers(ctx context.Context, id, preconfigured string, users ...string) error {
	return r.regroup(ctx, &model.Regrouping{Action: model.CreateRegroup, Id: id, PreconfiguredGroup: preconfigured, Users: users})
}

// RemoveRegroup undoes a regroup of either kind.
func (r *Radio) RemoveRegroup(ctx context.Context, id string) error {
	return r.regroup(ctx, &model.Regrouping{Action: model.RemoveRegroup, Id: id})
}

func (r *Radio) regroup(ctx context.Context, asked *model.Regrouping) error {
	_, err := r.newDialog(r.service).do(ctx, request{
		method: sip.MESSAGE, headers: r.serviceHeaders(), body: encode(&model.Body{Info: r.info("", ""), Regrouping: asked}),
	})
	return err
}
