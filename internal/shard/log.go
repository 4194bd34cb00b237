package shard

import (
	"context"
	"log/slog"

	"holdfast/internal/model"
)

// loggedEvents is the events that get a line in the log.
var loggedEvents = map[model.AuditEvent_Kind]struct {
	level slog.Level
	text  string
}{
	model.AuditEvent_EMERGENCY_RAISED:         {slog.LevelWarn, "emergency raised"},
	model.AuditEvent_EMERGENCY_CANCELLED:      {slog.LevelInfo, "emergency cancelled"},
	model.AuditEvent_EMERGENCY_REFUSED:        {slog.LevelWarn, "emergency refused"},
	model.AuditEvent_IMMINENT_PERIL_RAISED:    {slog.LevelWarn, "imminent peril raised"},
	model.AuditEvent_IMMINENT_PERIL_CANCELLED: {slog.LevelInfo, "imminent peril cancelled"},
	model.AuditEvent_ALERT_RAISED:             {slog.LevelWarn, "alert raised"},
	model.AuditEvent_ALERT_CANCELLED:          {slog.LevelInfo, "alert cancelled"},
}

// logEvents counts and logs committed events, after their messages have left.
func (s *Shard) logEvents(events []*model.AuditEvent) {
	for _, e := range events {
		if e.IsolatedOn != "" && s.IsolationID == 0 { // Its isolated shard has counted and logged it.
			continue
		}
		if counter := s.Metrics.events[e.Kind]; counter != nil {
			counter.Inc()
		}
		if line, ok := loggedEvents[e.Kind]; ok {
			s.Logger.LogAttrs(context.Background(), line.level, line.text, s.attributes(e)...)
		}
	}
}

func (s *Shard) attributes(e *model.AuditEvent) []slog.Attr {
	attributes := []slog.Attr{slog.Int("shard", s.ID)}
	add := func(key, value string) {
		if value != "" {
			attributes = append(attributes, slog.String(key, value))
		}
	}
	add("user", e.User)
	add("operator", e.Operator)
	add("group", e.Group)
	if e.Session != 0 {
		add("session", model.SessionIdentity(e.Session, s.Directory.System().GetDomain()))
	}
	add("detail", e.Detail)
	if len(e.Others) > 0 {
		attributes = append(attributes, slog.Any("others", e.Others))
	}
	return attributes
}
