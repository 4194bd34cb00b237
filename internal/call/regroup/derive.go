package regroup

import (
	"cmp"
	"slices"
	"strings"

	"holdfast/internal/model"
)

// Derive returns the group that a regroup stands for. provisioned looks a group up. One that has since been deleted
// or disabled counts for nothing.
func Derive(r *model.Regroup, system *model.System, provisioned func(id string) *model.Group) *model.Group {
	var constituents []*model.Group
	for _, id := range r.Groups {
		if g := provisioned(id); g != nil && !g.Disabled {
			constituents = append(constituents, g)
		}
	}
	template := templateOf(provisioned(r.PreconfiguredGroup), constituents)
	g := &model.Group{
		Id: r.Id, Agency: r.Agency, Regroup: r, Constituents: constituents, Members: r.Users, AutoAffiliate: r.Users, // TS 24.379 16.3.2.4
		Prearranged: template.Prearranged, Codec: template.Codec, Queueing: template.Queueing,
		EmergencyTimeout: template.EmergencyTimeout, MaxTalkTime: template.MaxTalkTime, HangTime: template.HangTime,
		MaxCallTime: template.MaxCallTime, MediaEncryption: template.MediaEncryption, Record: template.Record,
		AllowsEmergency: template.AllowsEmergency, AllowsImminentPeril: template.AllowsImminentPeril, AllowsAlert: template.AllowsAlert,
		NoShortData: template.NoShortData, Statuses: slices.Clone(template.Statuses),
	}
	var names []string
	for _, constituent := range constituents {
		include(g, constituent, system)
		if constituent.Name != "" {
			names = append(names, constituent.Name)
		}
	}
	if len(names) == len(constituents) {
		g.Name = strings.Join(names, " + ")
	}
	g.Members = sortedSet(g.Members)
	g.ListenOnly = slices.DeleteFunc(sortedSet(g.ListenOnly), func(user string) bool {
		return slices.ContainsFunc(constituents, func(c *model.Group) bool { return c.HasMember(user) && !c.ListensOnly(user) })
	})
	// The template's limit alone could shut the members of one group out of the call that they were in.
	g.MaxParticipants = min(max(g.MaxParticipants, template.MaxParticipants, uint32(len(r.Users))), MaxMembers)
	return g
}

// templateOf prefers a prearranged group to a chat group, since the members of the former wait to be invited.
func templateOf(preconfigured *model.Group, constituents []*model.Group) *model.Group {
	if preconfigured != nil {
		return preconfigured
	}
	if len(constituents) > 0 {
		return constituents[max(slices.IndexFunc(constituents, (*model.Group).GetPrearranged), 0)]
	}
	usual := model.DefaultAdHocSettings
	return &model.Group{
		Prearranged: true, Queueing: true, AllowsEmergency: true, AllowsImminentPeril: true, AllowsAlert: true,
		EmergencyTimeout: usual.EmergencyTimeout, MaxTalkTime: usual.MaxTalkTime, HangTime: usual.HangTime,
		MaxParticipants: usual.MaxParticipants,
	}
}

// include adds a group's members. Being regrouped costs them no emergency that they could raise, no encryption and no recording.
func include(g, constituent *model.Group, system *model.System) {
	g.Members = append(g.Members, constituent.Members...)
	g.ListenOnly = append(g.ListenOnly, constituent.ListenOnly...)
	g.MaxParticipants += constituent.MaxParticipants
	g.AllowsEmergency = g.AllowsEmergency || constituent.AllowsEmergency
	g.AllowsImminentPeril = g.AllowsImminentPeril || constituent.AllowsImminentPeril
	g.AllowsAlert = g.AllowsAlert || constituent.AllowsAlert
	g.NoShortData = g.NoShortData && constituent.NoShortData
	for _, status := range constituent.Statuses {
		if g.StatusLabel(uint16(status.Id)) == "" {
			g.Statuses = append(g.Statuses, status)
			slices.SortFunc(g.Statuses, func(a, b *model.GroupStatus) int { return cmp.Compare(a.Id, b.Id) })
		}
	}
	const required, unstated = model.MediaEncryption_ENCRYPTION_REQUIRED, model.MediaEncryption_ENCRYPTION_UNSTATED
	if its := constituent.MediaEncryption; its == required || its == unstated && system.GetMediaEncryption() == required {
		g.MediaEncryption = required
	}
	if constituent.GetRecord() || constituent.Record == nil && !g.GetRecord() {
		g.Record = constituent.Record
	}
}
