package provision

import (
	"cmp"
	"net/url"
	"regexp"
	"slices"
	"strings"
	"sync"
	"time"

	"holdfast/internal/model"
)

const (
	maxLoginLifetime = 366 * 24 * time.Hour
	maxLoginClients  = 100
)

var (
	plmnPattern = regexp.MustCompile(`^\d{5,6}$`)      // The MCC and the MNC (TS 23.003 2.2).
	clientID    = regexp.MustCompile(`^[!-~]{1,128}$`) // RFC 6749 A.1, without the space.
)

// handsetSettings returns nil for the defaults, which a cluster of any version may store.
func (f field) handsetSettings() *model.HandsetSettings {
	m, _ := f.mapping("url", "clients", "token_lifetime", "login_lifetime", "plmn", "access_points")
	points, _ := m.get("access_points").mapping("mcptt", "core", "identity")
	usual := model.DefaultHandsetSettings
	inTime := func(milliseconds int64) time.Duration { return time.Duration(milliseconds) * time.Millisecond }
	textOr := func(f field, fallback string) string {
		text, _ := f.text()
		return cmp.Or(text, fallback)
	}
	settings := &model.HandsetSettings{
		Url:                 m.get("url").handsetURL(),
		Clients:             m.get("clients").loginClients(),
		TokenLifetime:       m.get("token_lifetime").milliseconds(inTime(usual.TokenLifetime), inTime(model.MaxTokenLifetime)),
		LoginLifetime:       m.get("login_lifetime").milliseconds(inTime(usual.LoginLifetime), maxLoginLifetime),
		Plmn:                textOr(m.get("plmn"), usual.Plmn),
		McpttAccessPoint:    textOr(points.get("mcptt"), usual.McpttAccessPoint),
		CoreAccessPoint:     textOr(points.get("core"), usual.CoreAccessPoint),
		IdentityAccessPoint: textOr(points.get("identity"), usual.IdentityAccessPoint),
	}
	if !plmnPattern.MatchString(settings.Plmn) {
		m.get("plmn").fault("%s is not the 5 or 6 digits of a country code and a network code", quote(settings.Plmn))
	}
	if settings.EqualVT(usual) {
		return nil
	}
	return settings
}

func (f field) handsetURL() string {
	text, ok := f.text()
	text = strings.TrimSuffix(text, "/")
	u, err := url.Parse(text)
	if ok && (err != nil || u.Hostname() == "" || text != "https://"+u.Host) {
		f.fault("%s is not an https URL without a path, such as https://mcptt.example.org:8443", quote(text))
	}
	return text
}

func (f field) loginClients() (clients []*model.LoginClient) {
	if f.empty() {
		return model.DefaultHandsetSettings.Clients
	}
	entries := f.entries("a client")
	if f.kind == listKind && (len(entries) == 0 || len(entries) > maxLoginClients) {
		f.fault("list from 1 to %d clients, or leave the key out", maxLoginClients)
		return nil
	}
	for _, entry := range entries {
		m, ok := entry.mapping("id", "redirect_uris")
		if !ok {
			continue
		}
		id, ok := m.require("id").text()
		switch {
		case ok && !clientID.MatchString(id):
			m.get("id").fault("%s is not 1 to 128 ASCII characters without a space", quote(id))
		case slices.ContainsFunc(clients, func(c *model.LoginClient) bool { return c.Id == id }):
			m.get("id").fault("%s is listed twice", quote(id))
		}
		clients = append(clients, &model.LoginClient{Id: id, RedirectUris: m.require("redirect_uris").redirectURIs()})
	}
	return clients
}

func (f field) redirectURIs() (uris []string) {
	if f.kind == listKind && len(f.items) == 0 {
		f.fault("the list is empty, so this client could log nobody in")
	}
	for _, item := range f.list() {
		text, ok := item.text()
		u, err := url.Parse(text)
		if ok && (err != nil || !u.IsAbs() || strings.ContainsAny(text, "# ")) { // RFC 6749 3.1.2
			item.fault("%s is not an absolute URI without a fragment", quote(text))
		}
		uris = append(uris, text)
	}
	return uris
}

func describeHandsetSettings(s *model.HandsetSettings) Entry {
	if s == nil {
		return nil
	}
	clients := mapped(s.Clients, func(c *model.LoginClient) Entry { return Entry{{"id", c.Id}, {"redirect_uris", c.RedirectUris}} })
	return Entry{
		{"url", s.Url}, {"clients", clients}, {"token_lifetime", duration(s.TokenLifetime)}, {"login_lifetime", duration(s.LoginLifetime)},
		{"plmn", s.Plmn},
		{"access_points", Entry{{"mcptt", s.McpttAccessPoint}, {"core", s.CoreAccessPoint}, {"identity", s.IdentityAccessPoint}}},
	}.trimmed()
}

func (s *system) readEmergencyGroups(users []user) {
	for _, u := range users {
		if !u.namesOthers {
			continue
		}
		s.pacer.Step()
		f := u.entry().get("emergency_group")
		u.EmergencyGroup = f.identity()
		if u.EmergencyGroup == "" {
			continue
		}
		mustBeGroup := s.unlessHidden([]string{s.formerUser(u.Id).GetEmergencyGroup()}, s.mustBeGroup)
		if problem := mustBeGroup(u.EmergencyGroup); problem != "" {
			f.fault("%s %s", u.EmergencyGroup, problem)
		}
	}
}

// warnOfIdleEmergencyGroups finds the users whose button would call another group than their emergency_group,
// among those that the change writes, and those that it takes out of a group.
func (s *system) warnOfIdleEmergencyGroups(users []user, r *report) {
	const warning = "%s is not a member of its emergency_group %s, so its emergency button calls the selected group (%d in all)"
	type outsider struct {
		line        int
		user, group string
	}
	var found []outsider
	isMember := membershipIn(s.Groups)
	for _, u := range users {
		s.pacer.Step()
		if u.EmergencyGroup != "" && s.mustBeGroup(u.EmergencyGroup) == "" && !isMember(u.Id, u.EmergencyGroup) {
			found = append(found, outsider{u.source.line, u.Id, u.EmergencyGroup})
		}
	}
	before := &s.unchanged.before
	wasMember := membershipIn(before.Groups)
	for _, g := range s.Groups[:len(s.Groups)-len(s.unchanged.Groups)] {
		for _, id := range s.unchanged.Users.WithEmergencyGroup(g.Id) {
			s.pacer.Step()
			isHidden := before.Agency != "" && agencyOf(before.holderOf(id)) != before.Agency
			if !s.unchanged.replacedUsers[id] && !isHidden && wasMember(id, g.Id) && !isMember(id, g.Id) {
				found = append(found, outsider{0, id, g.Id})
			}
		}
	}
	if len(found) > 0 {
		r.warnings.add(found[0].line, warning, found[0].user, found[0].group, len(found))
	}
}

// membershipIn indexes only the groups that it is asked about, since most changes ask about none.
func membershipIn(groups []*model.Group) func(user, group string) bool {
	byID := sync.OnceValue(func() map[string]*model.Group {
		byID := make(map[string]*model.Group, len(groups))
		for _, g := range groups {
			byID[g.Id] = g
		}
		return byID
	})
	sorted := map[string][]string{}
	return func(user, group string) bool {
		if sorted[group] == nil {
			sorted[group] = slices.Sorted(slices.Values(byID()[group].GetMembers()))
		}
		_, found := slices.BinarySearch(sorted[group], user)
		return found
	}
}

func (s *system) mustBeGroup(id string) (problem string) {
	if s.ownerOf(id).use != groupID {
		return "is not among the groups"
	}
	return ""
}

// keepEmergencyGroup refuses to delete a group that an emergency button still calls.
func (s *system) keepEmergencyGroup(broken func(holder, key, id string)) {
	deleted := s.unchanged.deleted
	for _, user := range s.unchanged.Users.WithEmergencyGroup(deleted) {
		if !s.unchanged.replacedUsers[user] && s.ownerOf(deleted).use != groupID {
			broken(user, "emergency_group", deleted)
		}
	}
}
