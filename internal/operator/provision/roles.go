package provision

import (
	"maps"
	"math"
	"slices"

	"holdfast/internal/model"
)

const defaultFloorPriority = 100

var rights = map[string]model.Right{
	"all":                      model.AllRights,
	"private-call":             model.PrivateCall,
	"receive-private-call":     model.ReceivePrivateCall,
	"automatic-commencement":   model.AutomaticCommencement,
	"manual-commencement":      model.ManualCommencement,
	"force-auto-answer":        model.ForceAutoAnswer,
	"first-to-answer-call":     model.FirstToAnswerCall,
	"alias-call":               model.AliasCall,
	"alias-takeover":           model.AliasTakeover,
	"partner-call":             model.PartnerCall,
	"phone-call":               model.PhoneCall,
	"broadcast-call":           model.BroadcastCall,
	"emergency-private-call":   model.EmergencyPrivateCall,
	"emergency-group-call":     model.EmergencyGroupCall,
	"imminent-peril-call":      model.ImminentPerilCall,
	"emergency-alert":          model.EmergencyAlert,
	"cancel-emergency-alert":   model.CancelEmergencyAlert,
	"cancel-any-alert":         model.CancelAnyAlert,
	"cancel-group-emergency":   model.CancelGroupEmergency,
	"cancel-private-emergency": model.CancelPrivateEmergency,
	"cancel-imminent-peril":    model.CancelImminentPeril,
	"adhoc-call":               model.AdhocCall,
	"adhoc-alert":              model.AdhocAlert,
	"regroup":                  model.RegroupRight,
	"short-data":               model.ShortData,
	"remote-affiliation":       model.RemoteAffiliation,
	"remote-call":              model.RemoteCall,
	"remote-group-change":      model.RemoteGroupChange,
	"call-back":                model.CallBack,
	"revoke-floor":             model.RevokeFloor,
}

var rightNames = slices.Sorted(maps.Keys(rights))

func (s *system) readRoles(f field) {
	f.is(mappingKind)
	for _, p := range f.pairs {
		name, ok := field{f.report, "a role's name", &node{kind: scalarKind, line: p.line, text: p.key}}.text()
		if ok && name == "" {
			f.faults.add(p.line, "a role has no name")
		}
		m, _ := field{f.report, "a role", p.value}.mapping("allow", "floor_priority")
		role := &model.Role{Name: name, FloorPriority: m.get("floor_priority").number(defaultFloorPriority, 0, math.MaxUint8)}
		for _, right := range m.get("allow").list() {
			grant(role, rights[right.oneOf(rightNames...)])
		}
		s.Roles, s.roleNames = append(s.Roles, role), append(s.roleNames, name)
	}
	slices.Sort(s.roleNames)
}

func grant(role *model.Role, right model.Right) {
	if right&^model.NamedRights == 0 {
		role.NamedRights |= uint64(right)
		return
	}
	role.Rights |= uint64(right)
}

// role reads a reference to a role.
func (s *system) role(f field) string {
	name, _ := f.text()
	if !s.hasRole(name) {
		f.fault("%s is not among the roles%s", quote(name), suggest(name, s.roleNames))
	}
	return name
}

func (s *system) hasRole(name string) bool {
	_, found := slices.BinarySearch(s.roleNames, name)
	return found || name == ""
}
