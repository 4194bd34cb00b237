package model

import (
	"encoding/binary"
	"slices"
)

// HasMember reports whether the user belongs to the group.
func (g *Group) HasMember(user string) bool { return inSorted(g.GetMembers(), user) }

// ListensOnly reports whether the member may not talk.
func (g *Group) ListensOnly(user string) bool { return inSorted(g.GetListenOnly(), user) }

// Affiliates reports whether the user, whose own choice is a, is affiliated to the group.
func (g *Group) Affiliates(user string, a *Affiliation) bool {
	if len(g.GetConstituents()) > 0 {
		return g.OwnGroup(user, a).Affiliates(user, a)
	}
	return g.HasMember(user) && (a.Has(g.Id) || inSorted(g.AutoAffiliate, user))
}

// Has reports whether the user has chosen the group.
func (a *Affiliation) Has(group string) bool { return inSorted(a.GetGroups(), group) }

// MaxBindings is for one user; the oldest makes way.
const MaxBindings = 8

// Valid returns the bindings that have not expired at the Unix time. The list may be shared.
func (r *Registration) Valid(now int64) []*Binding {
	expired := func(b *Binding) bool { return b.ExpiresAt <= now }
	if slices.ContainsFunc(r.GetBindings(), expired) {
		return slices.DeleteFunc(slices.Clone(r.Bindings), expired)
	}
	return r.GetBindings()
}

// ActiveAlias is one alias that a user has activated. The type keeps its first name, which fsm.Environment shows.
type ActiveAlias = Holding

// Held returns the aliases that the user holds: none, once its registration has had a break.
func (a *Activation) Held(r *Registration, now int64) []*ActiveAlias {
	if a.GetEpoch() != r.GetEpoch() || len(r.Valid(now)) == 0 {
		return nil
	}
	return a.GetHoldings()
}

// FindActiveAlias finds an alias among the active ones, or returns nil.
func FindActiveAlias(active []*ActiveAlias, alias string) *ActiveAlias {
	if i := slices.IndexFunc(active, func(a *ActiveAlias) bool { return a.Alias == alias }); i >= 0 {
		return active[i]
	}
	return nil
}

// Admits reports whether the user may activate the alias.
func (a *Alias) Admits(user string) bool { return inSorted(a.GetUsers(), user) }

// AllUsers returns those who may activate the alias, and those of its areas, sorted.
func (a *Alias) AllUsers() []string {
	users := slices.Clone(a.GetUsers())
	for _, area := range a.GetAreas() {
		users = append(users, area.Users...)
	}
	slices.Sort(users)
	return slices.Compact(users)
}

// PasswordStamp changes whenever the user's password does. It is 0 for a user who has none.
func (u *User) PasswordStamp() (stamp uint64) {
	if len(u.GetCredentials()) == 0 {
		return 0
	}
	// The first is for the full user name. The second comes and goes with other users' names.
	for _, hash := range [...][]byte{u.Credentials[0].Md5, u.Credentials[0].Sha256} {
		if len(hash) >= 8 {
			stamp ^= binary.BigEndian.Uint64(hash)
		}
	}
	return stamp
}

// PrivateCallDevices returns those of the user's devices that a private call rings: the designated one, or else all.
func (u *User) PrivateCallDevices(devices []*Binding) []*Binding {
	if u.GetPrivateCallDevice() == "" {
		return devices
	}
	return slices.DeleteFunc(slices.Clone(devices), func(b *Binding) bool { return b.Instance != u.PrivateCallDevice })
}

// Partner returns the partner system with this domain, or nil.
func (s *System) Partner(domain string) *Partner {
	if i := slices.IndexFunc(s.GetPartners(), func(p *Partner) bool { return p.Domain == domain }); i >= 0 {
		return s.Partners[i]
	}
	return nil
}

// End returns the number that follows the chunk's events.
func (c *AuditChunk) End() uint64 { return c.First + uint64(len(c.Events)) }

func inSorted(list []string, s string) bool {
	_, found := slices.BinarySearch(list, s)
	return found
}

// HasIndications reports whether the Info raises or cancels an emergency, imminent peril or an alert.
func (i *Info) HasIndications() bool {
	return i.GetEmergency() != Absent || i.GetImminentPeril() != Absent || i.GetAlert() != Absent
}
