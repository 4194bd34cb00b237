package model

import (
	"net/netip"
	"slices"
)

// HasMember reports whether the user belongs to the group.
func (g *Group) HasMember(user string) bool { return inSorted(g.GetMembers(), user) }

// ListensOnly reports whether the member may not talk.
func (g *Group) ListensOnly(user string) bool { return inSorted(g.GetListenOnly(), user) }

// Affiliates reports whether the user, whose own choice is a, is affiliated to the group.
func (g *Group) Affiliates(user string, a *Affiliation) bool {
	return g.HasMember(user) && (a.Has(g.Id) || inSorted(g.AutoAffiliate, user))
}

// Has reports whether the user has chosen the group.
func (a *Affiliation) Has(group string) bool { return inSorted(a.GetGroups(), group) }

// Reliable reports whether the flow is a connection, which needs no retransmissions.
func (f *Flow) Reliable() bool { return f.GetConnection() != 0 }

// Host returns the peer's IP address.
func (f *Flow) Host() netip.Addr {
	remote, _ := netip.ParseAddrPort(f.GetRemote())
	return remote.Addr()
}

func inSorted(list []string, s string) bool {
	_, found := slices.BinarySearch(list, s)
	return found
}
