package api

import (
	"context"
	"fmt"
	"iter"
	"slices"

	"holdfast/internal/directory/agency"
	"holdfast/internal/model"
	"holdfast/internal/operator/audit"
)

// scopedSource answers with only what is in the scope of each call's context. Of the rest it says what it would say if that did not exist.
type scopedSource struct{ Source }

func (s scopedSource) sessionParties(r *model.SessionReport) agency.Parties {
	return s.OwnCopy().Parties(r.Parties, r.Group, usersOfPrivateCall(r.Group, r.Participants)...)
}

func (s scopedSource) emergencyParties(r *model.EmergencyReport) agency.Parties {
	return s.OwnCopy().Parties(r.Parties, r.Group, usersOfPrivateCall(r.Group, slices.Concat(r.Users, r.Unreached))...)
}

// usersOfPrivateCall spares a group's call the look-up of users, whose agencies are all among the group's.
func usersOfPrivateCall(group string, users []string) []string {
	if group != "" {
		return nil
	}
	return users
}

// within drops the reports that are outside the scope.
func within[R any](ctx context.Context, reports []R, parties func(R) agency.Parties) []R {
	scope := scopeOf(ctx)
	if scope == nil {
		return reports
	}
	return slices.DeleteFunc(reports, func(r R) bool { return !scope.Covers(parties(r)...) })
}

func (s scopedSource) Sessions(ctx context.Context) ([]*model.SessionReport, error) {
	reports, err := s.Source.Sessions(ctx)
	return within(ctx, reports, s.sessionParties), err
}

func (s scopedSource) Emergencies(ctx context.Context) ([]*model.EmergencyReport, error) {
	reports, err := s.Source.Emergencies(ctx)
	return within(ctx, reports, s.emergencyParties), err
}

func (s scopedSource) Known(ctx context.Context, emergencies bool) (_ *model.Report, missing []int) {
	all, missing := s.Source.Known(ctx, emergencies)
	all.Sessions = within(ctx, all.Sessions, s.sessionParties)
	all.Emergencies = within(ctx, all.Emergencies, s.emergencyParties)
	return all, missing
}

func (s scopedSource) Session(ctx context.Context, id uint64) (*model.SessionReport, error) {
	report, err := s.Source.Session(ctx, id)
	if report != nil && !scopeOf(ctx).Covers(s.sessionParties(report)...) {
		return nil, err
	}
	return report, err
}

func (s scopedSource) AdHocGroups(ctx context.Context) ([]*model.AdHocReport, error) {
	reports, err := s.Source.AdHocGroups(ctx)
	return within(ctx, reports, (*model.AdHocReport).GetParties), err
}

// OrderAdHoc leaves the members of an ad hoc group to its creator's agency, in whose view any new criteria are judged.
func (s scopedSource) OrderAdHoc(ctx context.Context, key string, order *model.AdHocOrder) (*model.Report, error) {
	if scope := scopeOf(ctx); scope != nil && model.IsAdHocGroup(key) {
		groups, err := s.AdHocGroups(ctx)
		i := slices.IndexFunc(groups, func(g *model.AdHocReport) bool { return g.Id == key })
		switch {
		case err != nil:
			return nil, err
		case i < 0:
			return refusedOrder(404, "there is no such ad hoc call or alert, or it is over"), nil
		case !scope.Covers(groups[i].Agency):
			return refusedOrder(403, "only the agency that started an ad hoc call or alert changes its members"), nil
		}
	}
	return s.Source.OrderAdHoc(ctx, key, order)
}

func refusedOrder(status uint32, cause string) *model.Report {
	return &model.Report{Submitted: &model.Submitted{Status: status, Cause: cause}}
}

func (s scopedSource) Order(ctx context.Context, order *model.Order) (bool, error) {
	if covered, err := s.coversOrder(ctx, order); !covered {
		return false, err
	}
	return s.Source.Order(ctx, order)
}

func (s scopedSource) RevokeFloor(ctx context.Context, order *model.Order) (*model.Submitted, error) {
	if covered, err := s.coversOrder(ctx, order); !covered {
		return refusedOrder(404, "there is no such call").Submitted, err
	}
	return s.Source.RevokeFloor(ctx, order)
}

// coversOrder asks the shards for the parties of what the directory does not have. It takes what they know, so that it needs no quorum.
func (s scopedSource) coversOrder(ctx context.Context, order *model.Order) (bool, error) {
	scope := scopeOf(ctx)
	if scope == nil || order.Session == 0 && !model.IsAdHocGroup(order.Group) {
		return scope.Covers(s.OwnCopy().GroupParties(order.Group)...), nil
	}
	known, missing := s.Known(ctx, order.Action != model.Order_END_CALL && order.Action != model.Order_REVOKE_FLOOR)
	isOrdered := func(session uint64, group string) bool {
		return order.Session != 0 && session == order.Session || order.Group != "" && group == order.Group
	}
	covered := slices.ContainsFunc(known.Sessions, func(r *model.SessionReport) bool { return isOrdered(r.Id, r.Group) }) ||
		slices.ContainsFunc(known.Emergencies, func(r *model.EmergencyReport) bool { return isOrdered(r.Session, r.Group) })
	if !covered && len(missing) > 0 {
		return false, fmt.Errorf("the shards %v do not answer, and that may be one of theirs", missing)
	}
	return covered, nil
}

func (s scopedSource) EdgeRefusals(ctx context.Context, user string) map[string][]*model.EdgeRefusal {
	if !scopeOf(ctx).Covers(s.OwnCopy().UserAgency(user)) {
		return nil
	}
	return s.Source.EdgeRefusals(ctx, user)
}

func (s scopedSource) Audit(ctx context.Context, f audit.Filter, local bool) (iter.Seq2[audit.Entry, error], error) {
	f.Scope = scopeOf(ctx)
	return s.Source.Audit(ctx, f, local)
}
