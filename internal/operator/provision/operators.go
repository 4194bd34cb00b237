package provision

import (
	"cmp"
	"slices"
	"strings"
	"time"

	"holdfast/internal/model"
)

const (
	defaultSignOnLifetime = 12 * time.Hour
	maxSignOnLifetime     = 7 * 24 * time.Hour
	maxOperatorGroups     = 1000
)

var defaultScopes = []string{"email", "profile"}

func (s *system) readOperators(f field) {
	m, ok := f.mapping("issuer", "client_id", "client_secret", "scopes", "name_claim", "groups_claim", "agency_claim", "lifetime",
		"groups", "ca", "ca_file")
	if !ok || f.empty() {
		return
	}
	text := func(f field) string {
		value, _ := f.text()
		return value
	}
	o := &model.Operators{
		Issuer:       text(m.require("issuer")),
		ClientId:     text(m.require("client_id")),
		ClientSecret: text(m.get("client_secret")),
		Scopes:       readScopes(m.get("scopes")),
		NameClaim:    cmp.Or(text(m.get("name_claim")), "email"),
		GroupsClaim:  cmp.Or(text(m.get("groups_claim")), "groups"),
		AgencyClaim:  text(m.get("agency_claim")),
		Lifetime:     m.get("lifetime").milliseconds(defaultSignOnLifetime, maxSignOnLifetime),
		Groups:       readOperatorGroups(m.require("groups")),
		Ca:           s.readAuthority(m),
	}
	if o.Issuer != "" && !safeURL(o.Issuer) {
		m.get("issuer").fault("%s is not an https URL; http is allowed only on loopback", quote(o.Issuer))
	}
	s.System.Operators = o
}

func readScopes(f field) (scopes []string) {
	if f.empty() {
		return slices.Clone(defaultScopes)
	}
	scopes = []string{"openid"} // It is always asked for. Here it keeps a list of no others from reading back as the default.
	for _, item := range f.list() {
		text, _ := item.text()
		scopes = append(scopes, strings.Fields(text)...)
	}
	slices.Sort(scopes)
	return slices.Compact(scopes)
}

func readOperatorGroups(f field) (groups []*model.OperatorGroup) {
	if f.kind == listKind && (len(f.items) == 0 || len(f.items) > maxOperatorGroups) {
		f.fault("list from 1 to %d of the provider's groups, each with a role", maxOperatorGroups)
		return nil
	}
	for _, entry := range f.entries("a group of operators") {
		m, ok := entry.mapping("name", "role", "agency", "listen")
		if !ok {
			continue
		}
		g := &model.OperatorGroup{Role: m.require("role").oneOf(model.OperatorRoles...), Listen: m.get("listen").boolean(false)}
		g.Name, ok = m.require("name").text()
		if ok && slices.ContainsFunc(groups, func(earlier *model.OperatorGroup) bool { return earlier.Name == g.Name }) {
			m.get("name").fault("%s is listed twice", quote(g.Name))
		}
		if agency := m.get("agency"); !agency.empty() {
			g.Agency = cmp.Or(readAgency(agency, func() string { return "" }), model.NoAgency)
		}
		groups = append(groups, g)
	}
	return groups
}

func describeOperators(o *model.Operators) Entry {
	if o == nil {
		return nil
	}
	scopes := o.Scopes
	if slices.Equal(scopes, defaultScopes) {
		scopes = nil
	}
	groups := mapped(o.Groups, func(g *model.OperatorGroup) Entry {
		return Entry{{"name", g.Name}, {"role", g.Role}, {"agency", g.Agency}, {"listen", g.Listen}}.trimmed()
	})
	return Entry{
		{"issuer", o.Issuer}, {"client_id", o.ClientId}, {"client_secret", o.ClientSecret}, {"scopes", scopes}, {"ca", string(o.Ca)},
		{"name_claim", o.NameClaim}, {"groups_claim", o.GroupsClaim}, {"agency_claim", o.AgencyClaim},
		{"lifetime", duration(o.Lifetime)}, {"groups", groups},
	}.trimmed()
}
