// Package topology says who the members of a cluster are, and where each Raft group's replicas
// and leader should be. It is pure: it has no clock, disk or network, and knows no Raft library.
//
// topology.go has the record itself, plan.go places replicas, placement.go chooses
// leaders, and reconfigure.go finds the next step from one placement to another.
package topology

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strings"
)

// Key is that of the directory's record which holds the Topology. No Handler is shown it.
const Key = "\x00chart"

// Limits on a cluster.
const (
	MaxShards   = 256
	MaxReplicas = 7
	MaxNodes    = 256
	MaxName     = 63 // Bytes, as in a DNS label.
)

// serverIDSeparator parts a node's name from its disk's ID, in a server ID.
const serverIDSeparator = "#"

// Topology is the cluster map. It is a record of the directory. Nodes also pass it on and keep it in
// their manifests, so that they can find each other before the directory is up. Once shared it is immutable.
type Topology struct {
	Cluster  string     `json:"cluster"` // A random ID. It is "" until the first commit.
	Revision uint64     `json:"version"` // Grows with each commit.
	Members  []Member   `json:"members"` // Sorted by name.
	Groups   [][]string `json:"groups"`  // By GroupID: the voters that each should have, its preferred leader first.
	// ClusterVersion is absent until it has risen above 1, so that the record stays as the first release writes it.
	ClusterVersion int `json:"cluster_version,omitempty"`
}

// Member is one node of the cluster.
type Member struct {
	Name    string `json:"name"`
	Address string `json:"address"`
	Zone    string `json:"zone,omitempty"`
	// Disk tells one data directory from the next. A bootstrap peer has none until it is first seen.
	Disk string `json:"disk,omitempty"`
	// ServerID is its ID in Raft: its name for a bootstrap peer's first disk, and otherwise its name and Disk.
	// A node that has lost its disk has forgotten its votes, so it must be another server to Raft.
	ServerID string `json:"seat"`
	Drained  bool   `json:"drained,omitempty"`
	Removing bool   `json:"removing,omitempty"`
	Absent   bool   `json:"absent,omitempty"` // Down for so long that its replicas are rebuilt elsewhere.
}

// Ineligible reports whether the member should lead nothing, and hold only the replicas that nobody else can.
func (m Member) Ineligible() bool { return m.Drained || m.Removing || m.Absent }

// Owns reports whether a data directory may be this member's.
func (m Member) Owns(disk string) bool { return m.Disk == "" || m.Disk == disk }

// ServerID returns the ID in Raft of a node that joins with a disk.
func ServerID(name, disk string) string { return name + serverIDSeparator + disk }

// CheckName refuses what cannot be a node's name.
func CheckName(name string) error {
	if name == "" || len(name) > MaxName || strings.Contains(name, serverIDSeparator) {
		return fmt.Errorf("a node's name must have 1 to %d bytes and no %s, unlike %q", MaxName, serverIDSeparator, name)
	}
	return nil
}

// Bootstrap returns the topology of a new cluster, without addresses. The peers' names must be sorted.
// Every bootstrap peer works out the same one, so none has to be told.
func Bootstrap(peers []string, shards, replicas int) *Topology {
	t := &Topology{}
	for _, name := range peers {
		t.Members = append(t.Members, Member{Name: name, ServerID: name})
	}
	for _, place := range BootstrapPlacements(peers, shards, replicas) {
		t.Groups = append(t.Groups, place.Voters)
	}
	return t
}

// Version returns the cluster's version.
func (t *Topology) Version() int { return max(t.ClusterVersion, 1) }

// WithVersion returns t, or a copy in which the cluster's version has risen to the given one.
func (t *Topology) WithVersion(version int) *Topology {
	if version <= t.Version() {
		return t
	}
	raised := *t
	raised.ClusterVersion = version
	return &raised
}

// Member returns nil if there is none of that name.
func (t *Topology) Member(name string) *Member {
	i, found := slices.BinarySearchFunc(t.Members, name, func(m Member, name string) int { return cmp.Compare(m.Name, name) })
	if !found {
		return nil
	}
	return &t.Members[i]
}

// Server returns the member that has a server ID now, or nil.
func (t *Topology) Server(serverID string) *Member {
	name, _, _ := strings.Cut(serverID, serverIDSeparator)
	if m := t.Member(name); m != nil && m.ServerID == serverID {
		return m
	}
	return nil
}

// Named turns a configuration's server IDs into the members' names.
func (t *Topology) Named(config Placement) (place Placement) {
	for _, serverID := range config.Replicas {
		name := serverID + serverIDSeparator // No member can have this name, so a lost server counts as one that is down.
		if m := t.Server(serverID); m != nil {
			name = m.Name
		}
		place.Add(name, config.Votes(serverID))
	}
	return place
}

// Eligible reports whether a node is a member that may lead.
func (t *Topology) Eligible(name string) bool {
	m := t.Member(name)
	return m != nil && !m.Ineligible()
}

// Target returns where a group should be, by the members' names.
func (t *Topology) Target(id GroupID) Placement {
	p := Placement{t.Groups[id], t.Groups[id]}
	if id == Directory {
		p.Replicas = slices.Clone(p.Voters)
		for _, m := range t.Members {
			if !m.Removing && !p.Votes(m.Name) {
				p.Replicas = append(p.Replicas, m.Name)
			}
		}
	}
	return p
}

// Admit adds a member, or puts it in the place of one of that name which is not up.
func (t *Topology) Admit(m Member, up func(name string) bool) error {
	switch old := t.Member(m.Name); {
	case old == nil && len(t.Members) >= MaxNodes:
		return fmt.Errorf("a cluster has at most %d nodes", MaxNodes)
	case old == nil:
		t.Members = append(t.Members, m)
		slices.SortFunc(t.Members, compareNames)
	case old.ServerID == m.ServerID: // It was admitted already, but the answer was lost.
	case up(m.Name):
		return fmt.Errorf("a node named %s is running at %s", m.Name, old.Address)
	default:
		m.Drained = old.Drained
		*old = m
	}
	return nil
}

func compareNames(a, b Member) int { return cmp.Compare(a.Name, b.Name) }

// Encode returns the stored form, which is JSON.
func (t *Topology) Encode() []byte {
	text, _ := json.Marshal(t) // These types always marshal.
	return text
}

// Decode reads and checks what Encode wrote.
func Decode(text []byte, shards int) (*Topology, error) {
	t := &Topology{}
	if err := json.Unmarshal(text, t); err != nil {
		return nil, err
	}
	return t, t.Check(shards)
}

// Check refuses a topology, which may be nil, that the other methods could not work with.
func (t *Topology) Check(shards int) error {
	damaged := errors.New("the list of members is damaged")
	if t == nil || len(t.Groups) != shards+1 || !slices.IsSortedFunc(t.Members, compareNames) {
		return damaged
	}
	for _, voters := range t.Groups {
		if len(voters) == 0 || slices.ContainsFunc(voters, func(name string) bool { return t.Member(name) == nil }) {
			return damaged
		}
	}
	return nil
}
