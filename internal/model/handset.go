package model

import (
	"slices"
	"strings"
)

// MaxTokenLifetime is in milliseconds. It is also how long a retired signing key still verifies.
const MaxTokenLifetime = 24 * 3600 * Second

// DefaultHandsetSettings admits the client that the open-source MCOP handset is built with.
// 001-01 is the mobile network that ITU-T E.212 keeps for tests.
var DefaultHandsetSettings = &HandsetSettings{
	Clients:       []*LoginClient{{Id: "mcptt_client", RedirectUris: []string{"mcptt://organization_mcptt/cb"}}},
	TokenLifetime: 3600 * Second, LoginLifetime: 30 * 24 * 3600 * Second,
	Plmn: "00101", McpttAccessPoint: "mcptt", CoreAccessPoint: "mcptt", IdentityAccessPoint: "mcptt",
}

// HandsetSettings returns the system's, or the defaults.
func (s *System) HandsetSettings() *HandsetSettings {
	if s.GetHandsets() == nil {
		return DefaultHandsetSettings
	}
	return s.Handsets
}

// Client returns the client with this ID, or nil.
func (s *HandsetSettings) Client(id string) *LoginClient {
	if i := slices.IndexFunc(s.Clients, func(c *LoginClient) bool { return c.Id == id }); i >= 0 {
		return s.Clients[i]
	}
	return nil
}

// Login returns the login with this ID, which may have expired, or nil.
func (a *Account) Login(id uint64) *Login {
	if i := slices.IndexFunc(a.GetLogins(), func(l *Login) bool { return l.Id == id }); i >= 0 {
		return a.Logins[i]
	}
	return nil
}

// Verifying returns the keys that a token may have been signed with, at a Unix time.
func (k *SigningKeys) Verifying(now int64) []*SigningKey {
	return slices.DeleteFunc(slices.Clone(k.GetKeys()), func(key *SigningKey) bool {
		return key.RetiredAt != 0 && now > key.RetiredAt+MaxTokenLifetime
	})
}

// Name returns the step as the API and the metrics spell it.
func (k HandsetStep_Kind) Name() string {
	return strings.ReplaceAll(strings.ToLower(k.String()), "_", "-")
}
