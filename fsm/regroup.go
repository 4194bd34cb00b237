package fsm

import (
	"cmp"
	"errors"
	"slices"

	"holdfast/fsm/internal/collections"
	"holdfast/internal/call"
	"holdfast/internal/call/regroup"
	"holdfast/internal/model"
)

// A user's request to make or remove a regroup, and what a regroup allows of calls (TS 24.379 16).
//
// A regroup is one record of the directory, and a group like any other in its own shard. The shards of its groups follow
// that record, each by itself: regroup_notice.go tells their members, and regroup_handover.go carries their distress over.

var (
	isRegrouped       = refusal{status: 403, warning: "148 group is regrouped"}
	mayNotRegroup     = refusal{status: 403, warning: "160 user not authorised to request creation of a regroup"}
	mayNotUnregroup   = refusal{status: 403, warning: "161 user not authorised to request removal of a regroup"}
	onlyPreconfigured = refusal{status: 403, warning: "167 call is not allowed on the preconfigured group"}
	regroupInDistress = refusal{status: 403, warning: "169 user not authorised to remove regroup in an emergency state"}

	noAssociatedGroup = refusal{status: 403, warning: "a call to a regroup must name the caller's own group in associated-group-id"}
	noRegrouping      = refusal{status: 503, warning: "the cluster has no quorum, so no regroup can be made or removed"}
)

var regroupRefusals = map[regroup.Kind]refusal{
	regroup.Malformed:            {status: 400},
	regroup.NoSuchGroup:          noSuchGroup,
	regroup.NoSuchUser:           {status: 404},
	regroup.NoPreconfiguredGroup: {status: 480},
	regroup.IDInUse:              {status: 403, warning: "165 group ID for regroup already in use"},
	regroup.AlreadyRegrouped:     {status: 480, warning: isRegrouped.warning},
	regroup.NoSuchRegroup:        {status: 403, warning: "163 the group identity indicated in the request does not exist"},
	regroup.TooMany:              {status: 403},
	regroup.TooEarly:             {status: 501},
	regroup.NotOwn:               mayNotUnregroup,
}

// noRegroups stands in for an environment that knows of none.
type noRegroups struct{}

func (noRegroups) Regroup(string) *model.Group   { return nil }
func (noRegroups) RegroupOf(string) *model.Group { return nil }
func (noRegroups) Regroups() []*model.Group      { return nil }

// regrouping is the leg of a request, from when it is admitted until the directory has answered.
type regrouping struct {
	*model.PendingRegrouping
	calls *Calls
}

// regroupRequested runs in the regroup's own shard, which alone knows whether that is in an emergency.
func (c *Calls) regroupRequested(leg uint64, req *model.Message) {
	asked := req.Body.Regrouping
	removes := asked.Action == model.RemoveRegroup
	old, view := c.env.Group(asked.Id), c.view(req.User, model.AidPatch)
	switch isAllowed := c.env.Role(req.User).Allows(model.RegroupRight) && !c.isPartner(req.User); {
	case !isAllowed && removes:
		c.refuse(leg, mayNotUnregroup)
	case !isAllowed:
		c.refuse(leg, mayNotRegroup)
	case c.isolation != nil:
		c.refuse(leg, noRegrouping)
	case removes && old.GetRegroup() != nil && regroup.CheckRemover(old, view) == nil && regroup.MustStay(old, c.Group(asked.Id)):
		c.refuse(leg, regroupInDistress)
	default:
		record := &model.PendingRegrouping{Leg: leg, User: req.User, Agency: view.Own, Request: asked, Transaction: req.Transaction}
		c.journal.Put(record)
		c.loadRegrouping(record)
	}
}

// loadRegrouping asks for the write. A new leader asks again, and so does a retransmission that comes before
// the answer. Neither changes anything if the write has been made.
func (c *Calls) loadRegrouping(record *model.PendingRegrouping) {
	c.legs[record.Leg] = regrouping{record, c}
	c.emit(call.Regroup{PendingRegrouping: record})
}

func (r regrouping) step(event call.Event) {
	c := r.calls
	delete(c.legs, r.Leg)
	c.journal.Delete(r.PendingRegrouping)
	written, isAnswer := event.(call.Regrouped)
	refused, isRefused := errors.AsType[*regroup.Error](written.Err)
	switch {
	case !isAnswer:
	case written.Err == nil:
		c.emit(call.Accept{Leg: r.Leg})
	case isRefused:
		c.refuse(r.Leg, regroupRefusals[refused.Kind].explained(refused.Cause))
	default:
		c.refuse(r.Leg, refusal{status: 503, warning: "the directory did not commit in time, so the request may or may not take effect"})
	}
}

func (regrouping) reconcile(bool) {}

// refuseForRegroup holds what regrouping adds to the checks of a member's INVITE (TS 24.379 10.1.1.4.2).
// Whoever cannot wait, or cannot know of regroups, need not name its own group.
func (c *Calls) refuseForRegroup(config *model.Group, req *model.Message) (refusal, bool) {
	associated := cmp.Or(req.Body.GetInfo().GetAssociatedGroup(), req.Body.GetInfo().GetCallingGroup())
	switch {
	case config.PreconfiguredOnly:
		return onlyPreconfigured, true
	case config.IsRemoved():
		return noSuchGroup.because("the regroup has been removed"), true
	case c.regroups.RegroupOf(config.Id) != nil:
		c.group(config.Id).noticeAgain(req.User)
		return isRegrouped, true
	case len(config.Constituents) == 0, req.Plain, req.Session != 0, c.isPartner(req.User), c.raisesCondition(config, req):
		return refusal{}, false
	case associated == "":
		return noAssociatedGroup, true
	}
	return notAffiliated, !config.Constituent(associated).Affiliates(req.User, c.env.Affiliation(req.User))
}

// affiliate writes an implicit affiliation. In a regroup that is to the user's own group, which it then still has afterwards.
func (g *group) affiliate(user string) {
	own := g.config().OwnGroup(user, nil)
	g.calls.emit(call.Affiliate{User: user, Group: cmp.Or(own.GetId(), g.Id)})
}

// reviewRegroups follows the directory's regroups, which must have been up to date in this term.
func (c *Calls) reviewRegroups() {
	for _, config := range c.regroups.Regroups() {
		for _, id := range append(slices.Clone(config.Regroup.Groups), config.Id) {
			if c.env.Holds(id) && c.env.Group(id) != nil {
				c.group(id)
			}
		}
	}
	for _, g := range collections.Sorted(c.groups) {
		if g.announcedRegroup() != nil || g.config().GetRegroup() != nil {
			g.reconcileMembersLater()
		}
		for _, m := range collections.Sorted(g.members) {
			if m.Notice != nil {
				g.reconcileMemberLater(m.User)
			}
		}
		g.handOverLater()
	}
}
