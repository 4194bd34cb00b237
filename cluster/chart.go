package cluster

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strings"
)

// chartKey is the one record of the directory that the Handler is not shown.
const chartKey = "\x00chart"

// seatMark parts a node's name from its disk, in a seat.
const seatMark = "#"

// chart says who the members are, and where each group should be. It is a record of
// the directory. Nodes also pass it on and keep it in their manifests, so that they
// can find each other before the directory is up. Once shared it is immutable.
type chart struct {
	Cluster string        `json:"cluster"` // Random. The founders' chart has none.
	Version uint64        `json:"version"`
	Members []memberEntry `json:"members"` // Sorted by name.
	Groups  [][]string    `json:"groups"`  // The voters that each should have, its home first.
	// ClusterVersion is absent until it has risen above 1, so that the record stays as the first release writes it.
	ClusterVersion int `json:"cluster_version,omitempty"`
}

func (c *chart) clusterVersion() int { return max(c.ClusterVersion, version1) }

// withClusterVersion returns c, or a copy whose cluster version has risen to the given one.
func (c *chart) withClusterVersion(version int) *chart {
	if version <= c.clusterVersion() {
		return c
	}
	raised := *c
	raised.ClusterVersion = version
	return &raised
}

// memberEntry is a member in the chart.
type memberEntry struct {
	Name    string `json:"name"`
	Address string `json:"address"`
	Zone    string `json:"zone,omitempty"`
	// Disk tells one data directory from the next. A founder has none until it is first seen.
	Disk string `json:"disk,omitempty"`
	// Seat is its ID in Raft. A new disk gets a new seat, since it has forgotten its votes.
	Seat     string `json:"seat"`
	Drained  bool   `json:"drained,omitempty"`
	Removing bool   `json:"removing,omitempty"`
	Absent   bool   `json:"absent,omitempty"` // Down for so long that its replicas are rebuilt elsewhere.
}

// spare says that the member should lead nothing, and hold only what nobody else can.
func (b memberEntry) spare() bool { return b.Drained || b.Removing || b.Absent }

func (b memberEntry) owns(disk string) bool { return b.Disk == "" || b.Disk == disk }

func nameOfSeat(seat string) string {
	name, _, _ := strings.Cut(seat, seatMark)
	return name
}

// foundingChart is the same on every founder, but for the addresses.
func foundingChart(m manifest, peers []Peer) *chart {
	c := &chart{}
	for _, name := range m.Founders {
		c.Members = append(c.Members, memberEntry{Name: name, Seat: name})
	}
	for _, p := range peers {
		c.member(p.Name).Address = p.Address
	}
	for _, place := range placeGroups(m) {
		c.Groups = append(c.Groups, place.voters)
	}
	return c.withClusterVersion(m.Format)
}

// member returns nil if there is none of that name.
func (c *chart) member(name string) *memberEntry {
	i, found := slices.BinarySearchFunc(c.Members, name, func(b memberEntry, name string) int { return cmp.Compare(b.Name, name) })
	if !found {
		return nil
	}
	return &c.Members[i]
}

func (c *chart) serves(name string) bool {
	b := c.member(name)
	return b != nil && !b.spare()
}

// seated returns the member that has a seat now, or nil.
func (c *chart) seated(seat string) *memberEntry {
	if b := c.member(nameOfSeat(seat)); b != nil && b.Seat == seat {
		return b
	}
	return nil
}

// target returns where a group should be.
func (c *chart) target(id groupID) placement {
	p := placement{c.Groups[id], c.Groups[id]}
	if id == directoryGroup {
		p.replicas = slices.Clone(p.voters)
		for _, b := range c.Members {
			if !b.Removing && !p.votes(b.Name) {
				p.replicas = append(p.replicas, b.Name)
			}
		}
	}
	return p
}

func (c *chart) encode() []byte {
	text, _ := json.Marshal(c) // These types always marshal.
	return text
}

func decodeChart(text []byte, shards int) (*chart, error) {
	c := &chart{}
	if err := json.Unmarshal(text, c); err != nil {
		return nil, err
	}
	return c, c.check(shards)
}

func (c *chart) check(shards int) error {
	sound := c != nil && len(c.Groups) == shards+1 &&
		slices.IsSortedFunc(c.Members, func(a, b memberEntry) int { return cmp.Compare(a.Name, b.Name) }) &&
		!slices.ContainsFunc(c.Groups, func(voters []string) bool {
			return len(voters) == 0 || slices.ContainsFunc(voters, func(name string) bool { return c.member(name) == nil })
		})
	if !sound {
		return errors.New("the list of members is damaged")
	}
	return nil
}

// amend commits an edit of the chart, with the placement that follows from it.
func (n *Node) amend(ctx context.Context, edit func(*chart) error) (*chart, error) {
	for {
		if err := n.SyncDirectory(ctx); err != nil {
			return nil, err
		}
		var stored []byte
		n.directory.replica.read(func(s *state) { stored = s.records[chartKey] })
		before := stored
		if stored == nil {
			before = n.roster.outlook().chart.encode()
		}
		c, err := n.edited(before, edit)
		if err != nil || slices.Equal(c.encode(), stored) {
			return c, err
		}
		c.Version++
		err = n.UpdateDirectory(ctx, []Change{{chartKey, stored}}, []Change{{chartKey, c.encode()}})
		if !errors.Is(err, ErrConflict) {
			return c, err
		}
	}
}

func (n *Node) edited(encoded []byte, edit func(*chart) error) (*chart, error) {
	c, err := decodeChart(encoded, n.data.Shards)
	if err != nil {
		return nil, fmt.Errorf("the directory: %w", err)
	}
	c = c.withClusterVersion(n.roster.outlook().chart.clusterVersion())
	if err := edit(c); err != nil {
		return nil, err
	}
	c.Cluster = cmp.Or(c.Cluster, randomID())
	c.plan(n.data.Replicas, n.roster.outlook().reaches)
	return c, nil
}

// keepChart writes each new chart to the manifest, off the paths that must not wait for a disk.
func (n *Node) keepChart() {
	for n.await(n.roster.charted) {
		c := n.roster.outlook().chart
		if err := n.data.update(func(m *manifest) { m.Chart = c }); err != nil {
			n.failDisk(err)
			continue
		}
		if version := c.clusterVersion(); version > n.Version() {
			n.version.Store(int64(version))
			n.logger.Info("the cluster's version has risen", "version", version)
			n.roster.refresh()
		}
	}
}
