package document

import (
	"cmp"
	"slices"
	"strconv"
	"strings"

	"holdfast/internal/directory/agency"
	"holdfast/internal/model"
)

// anyAffiliations is N2 where the system has no limit, since a profile must give a number.
const anyAffiliations = 1000

type permission struct {
	element string
	anyOf   model.Right
}

// A right that a profile leaves out is denied (TS 24.484 8.3.2.7), and the handset then refuses the action itself.
var (
	permissions = []permission{
		{"allow-private-call", model.PrivateCall},
		{"allow-manual-commencement", model.ManualCommencement},
		{"allow-automatic-commencement", model.AutomaticCommencement},
		{"allow-force-auto-answer", model.ForceAutoAnswer},
		{"allow-emergency-group-call", model.EmergencyGroupCall},
		{"allow-emergency-private-call", model.EmergencyPrivateCall},
		{"allow-cancel-group-emergency", model.CancelGroupEmergency},
		{"allow-cancel-private-emergency-call", model.CancelPrivateEmergency},
		{"allow-imminent-peril-call", model.ImminentPerilCall},
		{"allow-cancel-imminent-peril", model.CancelImminentPeril},
		{"allow-activate-emergency-alert", model.EmergencyAlert},
		{"allow-cancel-emergency-alert", model.CancelEmergencyAlert | model.CancelAnyAlert},
		{"allow-request-affiliated-groups", model.RemoteAffiliation},
		{"allow-request-to-affiliate-other-users", model.RemoteAffiliation},
		{"allow-regroup", model.RegroupRight},
		{"allow-private-call-participation", model.ReceivePrivateCall},
		{"allow-revoke-transmit", model.RevokeFloor},
	}
	// laterPermissions are those of the releases after 13, which go in anyExt.
	laterPermissions = []permission{
		{"allow-request-private-call-call-back", model.CallBack},
		{"allow-cancel-private-call-call-back", model.CallBack},
		{"allow-request-first-to-answer-call", model.FirstToAnswerCall},
		{"allow-request-remote-init-private-call", model.RemoteCall},
		{"allow-request-remote-init-group-call", model.RemoteCall},
		{"allow-to-receive-private-call-from-any-user", model.ReceivePrivateCall},
		{"allow-takeover-functional-alias-other-user", model.AliasTakeover},
	}
)

// entry is an identity, and its name if it has one.
type entry struct{ id, name string }

// profile writes the document of TS 24.484 8.3.
func (l *Library) profile(system *model.System, u *model.User) []byte {
	var groups, implicit, aliases []entry
	for _, g := range l.groupsOf(u) {
		groups = append(groups, entry{g.Id, g.Name})
		if g.Affiliates(u.Id, nil) {
			implicit = append(implicit, entry{g.Id, g.Name})
		}
	}
	for _, id := range l.directory.AliasesOf(u.Id) {
		aliases = append(aliases, entry{id: id})
	}
	callees, listsAll := l.calleesOf(u)

	w := newWriter("mcptt-user-profile",
		"xmlns", "urn:3gpp:mcptt:user-profile:1.0", "xmlns:cp", commonPolicy, "XUI-URI", u.Id, "user-profile-index", "1")
	w.boolean("Status", !u.Disabled)
	w.empty("Pre-selected-indication")
	w.within("Common", func() {
		w.entry("MCPTTUserID", entry{u.Id, u.Name})
		if len(callees) > 0 { // The schema allows no empty list.
			w.within("PrivateCall", func() { w.list("PrivateCallList", "PrivateCallURI", callees) })
		}
		w.within("MCPTT-group-call", func() {
			if system.MaxGroupCalls != 0 {
				w.number("MaxSimultaneousCallsN6", system.MaxGroupCalls)
			}
			w.emergencyButton(u, groups)
		})
		w.text("MissionCriticalOrganization", cmp.Or(u.Organization, system.Domain))
	}, "index", "0")
	w.within("OnNetwork", func() {
		w.list("MCPTTGroupInfo", "entry", groups)
		w.number("MaxAffiliationsN2", cmp.Or(system.MaxAffiliations, max(anyAffiliations, uint32(len(groups)))))
		w.list("ImplicitAffiliations", "entry", implicit)
		w.within("anyExt", func() { w.list("FunctionalAliasList", "entry", aliases) })
	}, "index", "0")
	w.rights(l.directory.RoleNamed(u.Role), !listsAll)
	return w.finish()
}

// calleesOf returns those whom may_call names one by one, and whether the user may call no others. If it may, then
// its handset must allow any callee, and leave the judgement to the server.
func (l *Library) calleesOf(u *model.User) (callees []entry, listsAll bool) {
	listsAll = len(u.MayCall) > 0
	view := l.viewOf(u)
	for _, id := range u.MayCall {
		callee := l.directory.UserOnce(id)
		switch a := l.directory.Alias(id); {
		case strings.HasPrefix(id, agency.RolePrefix), strings.HasPrefix(id, agency.AgencyPrefix), l.directory.Group(id) != nil:
			listsAll = false
		case view.Reaches(callee.GetAgency()) && (a == nil || view.Reaches(a.Agency)):
			callees = append(callees, entry{id, callee.GetName()})
		}
	}
	return callees, listsAll
}

// emergencyButton says where distress goes. A user who is not in its emergency_group would be refused there,
// so its button then calls the selected group. That form names a group too, for a handset that has none selected.
func (w *writer) emergencyButton(u *model.User, groups []entry) {
	if len(groups) == 0 {
		return
	}
	target, how := groups[0], "UseCurrentlySelectedGroup"
	if i := slices.IndexFunc(groups, func(g entry) bool { return g.id == u.EmergencyGroup }); i >= 0 {
		target, how = groups[i], "DedicatedGroup"
	}
	writeTarget := func() { w.entry("entry", target, "entry-info", how, "index", "0") }
	w.within("EmergencyCall", func() { w.within("MCPTTGroupInitiation", writeTarget) })
	w.within("ImminentPerilCall", func() { w.within("MCPTTGroupInitiation", writeTarget) })
	w.within("EmergencyAlert", writeTarget)
}

func (w *writer) rights(role *model.Role, callsAnyone bool) {
	w.begin("cp:ruleset")
	w.begin("cp:rule", "id", "rights")
	w.begin("cp:actions")
	for _, p := range permissions {
		w.boolean(p.element, role.Allows(p.anyOf))
	}
	w.boolean("allow-private-call-to-any-user", callsAnyone && role.Allows(model.PrivateCall))
	w.boolean("allow-private-call-media-protection", false)
	w.boolean("allow-private-call-floor-control-protection", false)
	w.begin("anyExt")
	for _, p := range laterPermissions {
		w.boolean(p.element, role.Allows(p.anyOf))
	}
}

func (w *writer) entry(element string, e entry, attributes ...string) {
	w.begin(element, attributes...)
	w.text("uri-entry", e.id)
	w.textIfAny("display-name", e.name)
	w.end()
}

func (w *writer) list(name, element string, entries []entry) {
	w.begin(name)
	for i, e := range entries {
		w.entry(element, e, "index", strconv.Itoa(i))
	}
	w.end()
}
