package dialog

import (
	"holdfast/internal/call"
	"holdfast/internal/model"
	"holdfast/sip/internal/wire"
)

// The legs to a telephone gateway. It knows nothing of MCPTT, so it gets SDP alone, and telephone numbers for identities.
// Like a core's, such a leg belongs to one node, and any other can stand in for that.

// gatewayBinding returns the way from this node to a telephone.
func gatewayBinding(env Environment, route *call.GatewayRoute) *model.Binding {
	return &model.Binding{Contact: phoneURI(route.Callee, route.HostAt(route.Address)), Flow: route.FlowTo(route.Address, env.Self())}
}

func phoneURI(number, host string) string { return "sip:" + number + "@" + host + ";user=phone" } // RFC 3261 19.1.6

func (d *Dialogs) inviteTelephone(e call.Invite) {
	system, binding := d.env.System(), gatewayBinding(d.env, e.Gateway)
	from, headers := model.Anonymous, addPrivacy(nil, e.Content)
	if e.Gateway.Caller != "" {
		caller := phoneURI(e.Gateway.Caller, system.Domain)
		headers = headers.Add("P-Asserted-Identity", "<", caller, ">")
		if !e.Content.Anonymous {
			from = caller
		}
	}
	dlg := &model.Dialog{
		Id: e.Leg, Usage: wire.INVITE, Outgoing: true,
		CallId: model.FormatID(d.env.NewID(0)) + "@" + system.Domain,
		Local:  "<" + from + ">;tag=" + model.FormatID(e.Leg), Remote: "<" + binding.Contact + ">",
		Target: binding.Contact, Flow: binding.Flow, User: e.User, HeardAt: d.now,
	}
	d.dialogs[dlg.Id] = dlg
	headers = headers.Add("Expires", ringingExpires(system)).Add("Session-Expires", wire.Number(defaultSessionExpires))
	dlg.Invite = d.sendInvite(dlg, e.Content, headers)
	d.persist(dlg)
}

// fitFor returns what the leg's peer may be sent of a content.
func fitFor(dlg *model.Dialog, content *model.Content) *model.Content {
	if dlg.Flow.Gateway == "" || content == nil {
		return content
	}
	return &model.Content{
		Session: content.Session, Body: &model.Body{Media: content.Body.GetMedia()}, Warnings: content.Warnings, Anonymous: content.Anonymous,
	}
}
