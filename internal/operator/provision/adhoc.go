package provision

import (
	"time"

	"holdfast/internal/model"
)

// adHocSettings returns nil for the defaults, which a cluster of any version may store.
func (f field) adHocSettings() *model.AdHocSettings {
	m, _ := f.mapping("enabled", "max_participants", "max_talk_time", "hang_time", "max_call_time", "emergency_timeout", "ends_with_caller")
	usual := model.DefaultAdHocSettings
	inTime := func(milliseconds int64) time.Duration { return time.Duration(milliseconds) * time.Millisecond }
	settings := &model.AdHocSettings{
		Disabled:         !m.get("enabled").boolean(true),
		MaxParticipants:  m.get("max_participants").number(usual.MaxParticipants, minParticipants, maxParticipants),
		MaxTalkTime:      m.get("max_talk_time").milliseconds(inTime(usual.MaxTalkTime), maxTalkTime),
		HangTime:         m.get("hang_time").milliseconds(inTime(usual.HangTime), maxHangTime),
		MaxCallTime:      m.get("max_call_time").millisecondsOrNever(0, maxCallTime),
		EmergencyTimeout: m.get("emergency_timeout").millisecondsOrNever(inTime(usual.EmergencyTimeout), maxEmergencyTimeout),
		EndsWithCaller:   m.get("ends_with_caller").boolean(false),
	}
	if settings.EqualVT(usual) {
		return nil
	}
	return settings
}

func describeAdHocSettings(s *model.AdHocSettings) Entry {
	if s == nil {
		return nil
	}
	return Entry{
		{"enabled", !s.Disabled}, {"max_participants", s.MaxParticipants}, {"max_talk_time", duration(s.MaxTalkTime)},
		{"hang_time", duration(s.HangTime)}, {"max_call_time", duration(s.MaxCallTime)}, {"emergency_timeout", duration(s.EmergencyTimeout)},
		{"ends_with_caller", s.EndsWithCaller},
	}
}
