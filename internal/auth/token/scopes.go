package token

import (
	"slices"
	"strings"
)

// Scopes is a set of scopes. Logins store its bits, so new ones go last in ScopeNames.
type Scopes uint32

// ScopeNames has the scopes of TS 33.180 B.4.2.2, each followed by its name in Release 13.
var ScopeNames = []string{
	"openid",
	"3gpp:mc:ptt_service", "3gpp:mcptt:ptt_server",
	"3gpp:mc:ptt_config_management_service", "3gpp:mcptt:config_management_server",
	"3gpp:mc:ptt_group_management_service", "3gpp:mcptt:group_management_server",
	"3gpp:mc:ptt_key_management_service", "3gpp:mcptt:key_management_server",
}

// Each has both names of its scope.
const (
	OpenID        Scopes = 1
	Service       Scopes = 3 << 1
	Configuration Scopes = 3 << 3
	Groups        Scopes = 3 << 5
)

// ParseScopes reads a list with spaces between, and drops the names that it does not know.
func ParseScopes(list string) (s Scopes) {
	for name := range strings.FieldsSeq(list) {
		if i := slices.Index(ScopeNames, name); i >= 0 {
			s |= 1 << i
		}
	}
	return s
}

// Has reports whether the set has a scope, by either name.
func (s Scopes) Has(scope Scopes) bool { return s&scope != 0 }

func (s Scopes) String() string {
	var names []string
	for i, name := range ScopeNames {
		if s.Has(1 << i) {
			names = append(names, name)
		}
	}
	return strings.Join(names, " ")
}
