package fsm

import (
	"holdfast/internal/directory/agency"
	"holdfast/internal/model"
)

// Every ID that a request names is looked up in its sender's view, so that what another agency has is answered as unknown.

func (c *Calls) view(user string, aid model.Aid) agency.View { return agency.ViewOf(c.env, user, aid) }

// callersView is for a private call. Only an emergency counts as distress there.
func (c *Calls) callersView(req *model.Message) agency.View {
	return c.view(req.User, agency.AidFor(c.asksPrivateEmergency(req)))
}

func (c *Calls) asksPrivateEmergency(req *model.Message) bool {
	return req.Body.GetInfo().GetEmergency() == model.True && c.env.Role(req.User).Allows(model.EmergencyPrivateCall)
}

// configFor is config for a group that a user names. An ad hoc group is known to the agency that may cancel its distress.
func (c *Calls) configFor(user, id string) *model.Group {
	if model.IsAdHocGroup(id) {
		return c.view(user, model.AidControl).KnownGroup(c.config(id))
	}
	return c.view(user, model.AidCall).KnownGroup(c.config(id))
}

func unknownUser(view agency.View) refusal {
	return noSuchUser.because(view.OrHidden(noSuchUser.cause))
}

func (c *Calls) partiesOfPrivateCall(req *model.Message, callees []string) agency.Parties {
	view := c.callersView(req)
	parties := agency.With(nil, view.Own)
	for _, callee := range callees {
		parties = agency.With(parties, view.User(callee).GetAgency())
	}
	return parties
}

// Parties returns the agencies of an ad hoc group, or else of a private call. The directory knows those of other groups.
func (c *Calls) Parties(group string, session uint64) []string {
	if g := c.groups[group]; g != nil {
		return g.AdHoc.GetParties()
	}
	if s := c.sessions[session]; s != nil {
		return s.Parties
	}
	return nil
}
