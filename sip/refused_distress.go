package sip

import (
	"strings"
	"time"

	"holdfast/internal/codec/body"
	"holdfast/internal/model"
	"holdfast/sip/internal/wire"
)

// forwardRefusedDistress passes a request that the edge has refused to its shard all the same, if it raises distress.
// The shard records that, and raises what the sender has the right to. So faulty SDP costs a call, and not the alarm.
func (e *Edge) forwardRefusedDistress(r *received, why *wire.StatusError, system *model.System) {
	// The other refusals ask the client to try again, or are limits that this must not get round.
	final := why.Status == 400 || why.Status == 403 || why.Status == 415
	asks := r.Method == wire.INVITE || r.Method == wire.UPDATE || r.Method == wire.MESSAGE || r.Method == wire.REFER
	authenticated := e.cfg.Directory.User(r.User) != nil && !r.Terminating
	if !final || !asks || r.Flow.Gateway != "" || !authenticated && r.Leg == 0 || !r.MayConcernDistress(system) {
		return
	}
	if r.Body == nil {
		r.Body = &model.Body{Info: body.SalvageInfo(r.Header("content-type"), r.RawBody)}
	}
	if !r.RaisesDistress() || authenticated && !e.users.Allow(r.User, true, time.Now()) {
		return
	}
	refusal := strings.TrimSpace(wire.Number(why.Status) + " " + why.Cause)
	if !e.atVersion2() { // A leader of the first release would not see that the request has been refused, and would serve it.
		if authenticated {
			e.cfg.Logger.Warn("emergency refused", "user", r.User, "detail", refusal)
		}
		return
	}
	req := r.CloneVT()
	req.Refusal = refusal
	req.Body.Info.RequestUri, req.Body.Info.AccessToken = wire.Canonical(req.Body.Info.RequestUri), ""
	switch {
	case req.Leg != 0:
		e.classifySender(r)
		req.Trust, req.Registrant, req.Slot = r.Trust, r.Registrant, model.SlotOf(req.Leg)
	case e.knowsGroup(r, req.Body.Info.RequestUri), model.IsAdHocGroup(req.Body.Info.RequestUri):
		req.Slot = e.cfg.Shards.Slot(req.Body.Info.RequestUri)
	default:
		req.Slot = e.cfg.Shards.Slot(req.User)
	}
	req.Urgent = req.Trust != model.Trust_UNAUTHENTICATED
	e.forward(req, req.Slot)
}
