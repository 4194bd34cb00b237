package regroup

import (
	"cmp"

	"holdfast/internal/model"
)

// Follow addresses a first request to the group that now serves the one which it names: a regrouped group's regroup,
// or the sender's own group if a regroup has been removed.
//
// An MCPTT client is meant to know of that, and is otherwise refused and told again (TS 24.379 10.1.1.4.2). So Follow changes only the
// requests of those who cannot know, a plain phone and a partner's user, and those which concern distress and so cannot wait.
// chosen returns a user's affiliation.
func Follow(req *model.Message, d Regroups, chosen func(user string) *model.Affiliation) {
	concernsDistress := req.RaisesDistress() || req.Method == "MESSAGE" && req.Body.GetInfo().HasIndications()
	if !concernsDistress && !req.Plain && req.Flow.GetPartner() == "" {
		return
	}
	if removed := d.Regroup(req.Group); removed.IsRemoved() {
		own := cmp.Or(removed.Constituent(req.Body.GetInfo().GetAssociatedGroup()), removed.OwnGroup(req.User, chosen(req.User)))
		req.Group = cmp.Or(own.GetId(), req.Group)
	}
	regroup := d.RegroupOf(req.Group)
	if regroup == nil || !regroup.Constituent(req.Group).HasMember(req.User) && req.Flow.GetGateway() == "" {
		return
	}
	if info := req.Body.GetInfo(); info != nil {
		info.AssociatedGroup = req.Group
	}
	req.Group = regroup.Id
}
