package signon

import (
	"fmt"
	"slices"
	"strings"
	"unicode"

	"holdfast/internal/model"
)

const (
	maxName        = 128 // Bytes.
	maxShownValues = 20
)

// claims is what the provider says of a person.
type claims map[string]any

func (c claims) subject() string { return c.text("sub") }

// get takes a claim's name, which may have dots of its own as a URL does, or else a path such as realm_access.roles.
func (c claims) get(name string) any {
	if value, ok := c[name]; ok {
		return value
	}
	outer, inner, _ := strings.Cut(name, ".")
	if nested, ok := c[outer].(map[string]any); ok {
		return claims(nested).get(inner)
	}
	return nil
}

// values reads a text, a list of texts, or an object whose keys are the values. Providers write groups in all three ways.
func (c claims) values(name string) (values []string) {
	switch claim := c.get(name).(type) {
	case string:
		return []string{claim}
	case []any:
		for _, item := range claim {
			if text, ok := item.(string); ok {
				values = append(values, text)
			}
		}
	case map[string]any:
		for key := range claim {
			values = append(values, key)
		}
	}
	return values
}

// text gives "" unless the claim has just one value.
func (c claims) text(name string) string {
	if values := c.values(name); len(values) == 1 {
		return values[0]
	}
	return ""
}

// shown quotes a claim's values for an error. Only they reveal a slip such as /fire-control for fire-control.
func (c claims) shown(name string) string {
	values := c.values(name)
	slices.Sort(values)
	switch {
	case len(values) == 0:
		return "no text"
	case len(values) > maxShownValues:
		return fmt.Sprintf("%d values, among them %.128q", len(values), values[:maxShownValues])
	}
	return fmt.Sprintf("%.128q", values)
}

func (c claims) hasAllOf(o *model.Operators) bool {
	return c.get(o.NameClaim) != nil && c.get(o.GroupsClaim) != nil && (o.AgencyClaim == "" || c.get(o.AgencyClaim) != nil)
}

// person returns the name for the audit trail.
func (c claims) person(o *model.Operators) (string, error) {
	name := c.text(o.NameClaim)
	switch {
	case c.get(o.NameClaim) == nil:
		return "", fmt.Errorf("the provider gave no claim %s: see name_claim and scopes in operators", o.NameClaim)
	case name == "":
		return "", fmt.Errorf("the claim %s does not hold one name: it has %s", o.NameClaim, c.shown(o.NameClaim))
	case len(name) > maxName || strings.ContainsFunc(name, func(r rune) bool { return !unicode.IsPrint(r) }):
		return "", fmt.Errorf("the claim %s has more than %d bytes, or a character that cannot be shown", o.NameClaim, maxName)
	case o.NameClaim == "email" && c["email_verified"] == false: // Anybody could then act in another's name.
		return "", fmt.Errorf("the provider has not verified the address %s", name)
	}
	return name, nil
}

// rights returns a token with what the first of the listed groups gives, of which the person is a member.
func (c claims) rights(o *model.Operators) (*model.Token, error) {
	memberships := c.values(o.GroupsClaim)
	i := slices.IndexFunc(o.Groups, func(g *model.OperatorGroup) bool { return slices.Contains(memberships, g.Name) })
	switch {
	case c.get(o.GroupsClaim) == nil:
		return nil, fmt.Errorf("the provider gave no claim %s: see groups_claim and scopes in operators", o.GroupsClaim)
	case i < 0:
		return nil, fmt.Errorf("the claim %s names no group that has a role here: it has %s", o.GroupsClaim, c.shown(o.GroupsClaim))
	}
	group := o.Groups[i]
	agency, err := c.agency(o, group)
	t := &model.Token{Admin: group.Role == model.AdminRole, Agency: agency, Listen: group.Listen}
	if !t.Admin {
		t.Role = group.Role
	}
	return t, err
}

// agency never gives the whole system because a claim is missing or faulty.
func (c claims) agency(o *model.Operators, group *model.OperatorGroup) (string, error) {
	switch {
	case group.Agency != "":
		return model.ParseAgency(group.Agency)
	case o.AgencyClaim == "":
		return "", nil
	}
	agency, err := model.ParseAgency(c.text(o.AgencyClaim))
	switch {
	case c.get(o.AgencyClaim) == nil:
		return "", fmt.Errorf("the provider gave no claim %s, and the group %q has no agency: see agency_claim in operators",
			o.AgencyClaim, group.Name)
	case c.text(o.AgencyClaim) == "":
		return "", fmt.Errorf("the claim %s does not name one agency: it has %s", o.AgencyClaim, c.shown(o.AgencyClaim))
	case err != nil:
		return "", fmt.Errorf("the claim %s has %.128q, which is not an agency's name: that has up to 32 of a to z, 0 to 9, - and _",
			o.AgencyClaim, c.text(o.AgencyClaim))
	case agency == "":
		return "", fmt.Errorf("the claim %s does not name one agency: it has %s, and only a group in operators can give the whole system",
			o.AgencyClaim, model.NoAgency)
	}
	return agency, nil
}
