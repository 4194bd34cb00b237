package model

// Records reports whether the voice of a call at some level is recorded. group is nil for a private call.
func (s *System) Records(group *Group, level Level) bool {
	if group != nil && group.Record != nil {
		return *group.Record
	}
	return s.GetRecord() == System_ALL || s.GetRecord() == System_EMERGENCIES && level != Normal
}
