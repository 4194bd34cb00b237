package model

import "slices"

// Records reports whether the voice of a call at some level is recorded. group is nil for a private call.
func (s *System) Records(group *Group, level Level) bool {
	if group != nil && group.Record != nil {
		return *group.Record
	}
	return s.GetRecord() == System_ALL || s.GetRecord() == System_EMERGENCIES && level != Normal
}

// Recorder returns the recorder with a name, or nil.
func (s *System) Recorder(name string) *Recorder {
	if i := slices.IndexFunc(s.GetRecorders(), func(r *Recorder) bool { return r.Name == name }); i >= 0 {
		return s.Recorders[i]
	}
	return nil
}
