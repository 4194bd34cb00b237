package provision

import (
	"cmp"
	"slices"
	"time"

	"holdfast/internal/model"
)

const (
	defaultCodec            = "AMR-WB" // TS 26.179 4.1.1
	defaultEmergencyTimeout = time.Hour
	maxEmergencyTimeout     = 30 * 24 * time.Hour
	defaultHangTime         = 30 * time.Second
	maxHangTime             = 24 * time.Hour
	defaultParticipants     = 1000
	minParticipants         = 2
	maxParticipants         = 10_000
)

func (s *system) readGroups(f field) {
	for _, entry := range f.entries("a group") {
		if f.faults.isFull() {
			break
		}
		m, ok := entry.mapping("id", "name", "type", "disabled", "members", "listen_only", "auto_affiliate", "preconfigured_only",
			"allow", "emergency_timeout", "max_talk_time", "hang_time", "max_participants", "codec", "queueing", "media_encryption",
			"phone_number", "phone_callers", "max_call_time", "record", "short_data", "statuses", "agency")
		if ok {
			s.Groups = append(s.Groups, s.readGroup(m))
		}
	}
}

func (s *system) readGroup(m mapping) *model.Group {
	id := s.claim(m.require("id"), groupID)
	g := &model.Group{
		Id:               id,
		Prearranged:      m.get("type").oneOf("chat", "prearranged") == "prearranged",
		Disabled:         m.get("disabled").boolean(false),
		Members:          m.get("members").identities(s.unlessHidden(s.formerGroup(id).GetMembers(), s.mustBeAnyUser)),
		EmergencyTimeout: m.get("emergency_timeout").millisecondsOrNever(defaultEmergencyTimeout, maxEmergencyTimeout),
		MaxTalkTime:      m.get("max_talk_time").milliseconds(defaultTalkTime, maxTalkTime),
		HangTime:         m.get("hang_time").milliseconds(defaultHangTime, maxHangTime),
		MaxCallTime:      m.get("max_call_time").millisecondsOrNever(0, maxCallTime),
		MaxParticipants:  m.get("max_participants").number(defaultParticipants, minParticipants, maxParticipants),
		Codec:            s.readGroupCodec(m.get("codec")),
		Queueing:         m.get("queueing").boolean(true),
		MediaEncryption:  m.get("media_encryption").encryption(),
	}
	g.PreconfiguredOnly = m.get("preconfigured_only").boolean(false)
	g.Agency = s.groupAgency(m, g.Id)
	g.Name, _ = m.get("name").text()
	if record := m.get("record"); !record.empty() {
		g.Record = new(record.boolean(false))
	}
	mustBeMember := func(id string) (problem string) {
		if g.HasMember(id) {
			return ""
		}
		return "is not among the group's members"
	}
	g.ListenOnly = m.get("listen_only").identities(mustBeMember)
	g.AutoAffiliate = m.get("auto_affiliate").identities(mustBeMember)
	g.DialIn = s.readDialIn(m, g.Id)
	readGroupRights(g, m)
	readShortData(g, m)
	return g
}

func (s *system) readGroupCodec(f field) string {
	named := f.codec()
	codec := cmp.Or(named, defaultCodec)
	switch {
	case slices.Contains(s.System.Codecs, codec):
	case f.empty():
		f.fault("the group must name one, because the default, %s, is not among the codecs of settings", codec)
	case named != "":
		f.fault("%s is not among the codecs of settings", codec)
	}
	return codec
}

func readGroupRights(g *model.Group, m mapping) {
	if !m.has("allow") {
		g.AllowsEmergency, g.AllowsImminentPeril, g.AllowsAlert = true, true, true
		return
	}
	f := m.get("allow")
	if f.empty() {
		f.fault("write [] to allow nothing, or leave the key out to allow all")
	}
	for _, item := range f.list() {
		switch item.oneOf("emergency-call", "imminent-peril-call", "emergency-alert", "all") {
		case "emergency-call":
			g.AllowsEmergency = true
		case "imminent-peril-call":
			g.AllowsImminentPeril = true
		case "emergency-alert":
			g.AllowsAlert = true
		case "all":
			g.AllowsEmergency, g.AllowsImminentPeril, g.AllowsAlert = true, true, true
		}
	}
}
