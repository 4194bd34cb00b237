package sip

import (
	"cmp"

	"holdfast/internal/call/regroup"
	"holdfast/internal/model"
	"holdfast/sip/internal/wire"
)

// Where the requests about ad hoc groups and regroups go.

// regroupDirectory is what a Directory may have beside its own methods. Without it, no request follows a group into its regroup.
type regroupDirectory interface {
	regroup.Regroups
	Affiliation(user string) *model.Affiliation
}

func (r *received) isRegrouping() bool {
	return r.Method == wire.MESSAGE && r.Body.Regrouping != nil && !r.Body.Info.HasIndications()
}

// routeRegrouping sends a request to the shard of the regroup that it names.
func (e *Edge) routeRegrouping(r *received) *wire.StatusError {
	switch {
	case !e.atVersion2():
		return &wire.StatusError{Status: 501, Cause: regroup.ErrTooEarly.Error()}
	case r.Body.Regrouping.Id == "":
		return wire.BadRequest("the regroup body has no mcptt-regroup-uri")
	}
	r.Group = r.Body.Regrouping.Id
	return nil
}

// isAdHoc passes over a request that names a provisioned group, and only has an ad hoc element beside the usual ones.
func (e *Edge) isAdHoc(r *received) bool {
	info := r.Body.Info
	isForGroup := info.GetSessionType() == "" && e.knowsGroup(r, info.GetRequestUri())
	return (r.Method == wire.INVITE || r.Method == wire.MESSAGE) && r.Session == 0 && !r.Preestablishes && info.IsAdHoc() && !isForGroup
}

// routeAdHoc sends a request to the ad hoc group that it names, or else to its sender's shard, where the group is then made.
func (e *Edge) routeAdHoc(r *received) *wire.StatusError {
	if !e.atVersion2() {
		return &wire.StatusError{Status: 403, Cause: "186 the MCPTT system do not support adhoc group call: it needs cluster version 2"}
	}
	r.Group = cmp.Or(adHocGroupIn(r.Body.Info.RequestUri), adHocGroupIn(r.Body.Info.CallingGroup))
	return nil
}

func adHocGroupIn(id string) string {
	if model.IsAdHocGroup(id) {
		return id
	}
	return ""
}

func (e *Edge) followRegroup(r *received) {
	if d, ok := e.cfg.Directory.(regroupDirectory); ok && r.Group != "" && (r.Method == wire.INVITE || r.Method == wire.MESSAGE) {
		regroup.Follow(r.Message, d, d.Affiliation)
	}
}
