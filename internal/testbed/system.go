package testbed

import (
	"cmp"
	"maps"
	"time"

	"github.com/goccy/go-yaml"

	"holdfast/internal/model"
)

// Domain is the SIP domain of a System that names no other.
const Domain = "holdfast.test"

// The roles that every System has.
const (
	Member     = "member"     // Has every right.
	Dispatcher = "dispatcher" // Has every right, and takes the floor from a member.
)

// System is a provisioning file: see docs/provisioning.md. Zero values leave the server's defaults.
type System struct {
	Domain       string                `yaml:"domain"`
	TrustedCores []string              `yaml:"trusted_cores,omitempty"`
	OIDC         map[string]string     `yaml:"oidc,omitempty"`
	Partners     []Partner             `yaml:"partners,omitempty"`
	Roles        map[string]Role       `yaml:"roles"`
	Users        []User                `yaml:"users,omitempty"`
	Groups       []Group               `yaml:"groups,omitempty"`
	Aliases      []Alias               `yaml:"aliases,omitempty"`
	MutualAid    []map[string][]string `yaml:"mutual_aid,omitempty"`
	Settings     map[string]any        `yaml:"settings,omitempty"`
}

// Role is a set of rights.
type Role struct {
	Allow         []string `yaml:"allow,omitempty"`
	FloorPriority int      `yaml:"floor_priority,omitempty"`
}

// User is a user. Make one with [NewUser].
type User struct {
	ID             string   `yaml:"id"`
	Name           string   `yaml:"name,omitempty"`
	PublicIdentity string   `yaml:"public_identity,omitempty"`
	Password       string   `yaml:"password"`
	Role           string   `yaml:"role,omitempty"`
	Agency         string   `yaml:"agency,omitempty"`
	MayCall        []string `yaml:"may_call,omitempty"`
	// PrivateCallDevice is the instance of the one radio that private calls ring.
	PrivateCallDevice string `yaml:"private_call_device,omitempty"`
}

// Group is a group.
type Group struct {
	ID               string        `yaml:"id"`
	Name             string        `yaml:"name,omitempty"`
	Type             string        `yaml:"type,omitempty"`
	Members          []string      `yaml:"members,omitempty"`
	ListenOnly       []string      `yaml:"listen_only,omitempty"`
	AutoAffiliate    []string      `yaml:"auto_affiliate,omitempty"`
	Allow            []string      `yaml:"allow,omitempty"`
	Codec            string        `yaml:"codec,omitempty"`
	MaxParticipants  int           `yaml:"max_participants,omitempty"`
	EmergencyTimeout time.Duration `yaml:"emergency_timeout,omitempty"`
	MaxTalkTime      time.Duration `yaml:"max_talk_time,omitempty"`
	HangTime         time.Duration `yaml:"hang_time,omitempty"`
	Record           *bool         `yaml:"record,omitempty"`
}

// Alias is a functional alias.
type Alias struct {
	ID         string   `yaml:"id"`
	Users      []string `yaml:"users,omitempty"`
	Fallback   bool     `yaml:"fallback,omitempty"`
	Takeover   bool     `yaml:"takeover,omitempty"`
	MaxHolders int      `yaml:"max_holders,omitempty"`
	Areas      []Area   `yaml:"areas,omitempty"`
}

// Area is where some users stand for an alias.
type Area struct {
	Name     string         `yaml:"name"`
	Users    []string       `yaml:"users"`
	Geometry map[string]any `yaml:"geometry"`
}

// Square returns the GeoJSON of an area that reaches so many degrees each way from its centre.
func Square(centre *model.Position, reach float64) map[string]any {
	west, east, south, north := centre.Longitude-reach, centre.Longitude+reach, centre.Latitude-reach, centre.Latitude+reach
	ring := [][]float64{{west, south}, {east, south}, {east, north}, {west, north}, {west, south}}
	return map[string]any{"type": "Polygon", "coordinates": [][][]float64{ring}}
}

// ID returns the identity of a user, group or alias with a name.
func ID(name string) string { return "sip:" + name + "@" + Domain }

// Password returns the password that [NewUser] gives to the user with an ID.
func Password(id string) string { return "password of " + id }

// NewUser returns a user with a name and a role.
func NewUser(name, role string) User {
	return User{ID: ID(name), Password: Password(ID(name)), Role: role}
}

// Users returns a [Member] for each name.
func Users(names ...string) (users []User) {
	for _, name := range names {
		users = append(users, NewUser(name, Member))
	}
	return users
}

// UserIDs returns the IDs of all the users.
func (s System) UserIDs() []string {
	ids := make([]string, len(s.Users))
	for i, user := range s.Users {
		ids[i] = user.ID
	}
	return ids
}

// YAML returns the file.
func (s System) YAML() ([]byte, error) {
	roles := map[string]Role{
		Member:     {Allow: []string{"all"}},
		Dispatcher: {Allow: []string{"all"}, FloorPriority: 220},
	}
	maps.Copy(roles, s.Roles)
	s.Domain, s.Roles = cmp.Or(s.Domain, Domain), roles
	return yaml.Marshal(s)
}
