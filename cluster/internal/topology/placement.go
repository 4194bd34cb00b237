package topology

import (
	"slices"
	"strconv"
)

// GroupID numbers the Raft groups: the directory, then the shards.
type GroupID uint16

// Directory is the group of which every node has a replica. The shards follow it.
const Directory GroupID = 0

// maxDirectoryVoters keeps the directory's commits quick in a large cluster.
const maxDirectoryVoters = 5

// ShardGroup returns the group of a shard.
func ShardGroup(shard int) GroupID { return GroupID(shard + 1) }

// Shard returns the number of the group's shard.
func (id GroupID) Shard() int { return int(id) - 1 }

func (id GroupID) String() string {
	if id == Directory {
		return "directory"
	}
	return "shard " + strconv.Itoa(id.Shard())
}

// Placement says who holds a group: either by the members' names or, as a Raft configuration, by their server IDs.
type Placement struct {
	Replicas []string
	Voters   []string // Some of the replicas. In a target, the first is the group's leader when all is well.
}

// BootstrapPlacements returns every group's placement in a new cluster, by GroupID.
func BootstrapPlacements(peers []string, shards, replicas int) []Placement {
	places := []Placement{Directory: {peers, peers[:min(len(peers), maxDirectoryVoters)]}}
	for shard := range shards {
		voters := make([]string, min(len(peers), replicas))
		for i := range voters {
			voters[i] = peers[(shard+i)%len(peers)]
		}
		places = append(places, Placement{voters, voters})
	}
	return places
}

// Holds reports whether a node has a replica.
func (p Placement) Holds(name string) bool { return slices.Contains(p.Replicas, name) }

// Votes reports whether a node has a vote.
func (p Placement) Votes(name string) bool { return slices.Contains(p.Voters, name) }

// Majority returns how many voters make a quorum.
func (p Placement) Majority() int { return len(p.Voters)/2 + 1 }

// HasQuorum reports whether a majority of the voters is up.
func (p Placement) HasQuorum(up func(name string) bool) bool {
	return count(p.Voters, up) >= p.Majority()
}

// Equal ignores the order.
func (p Placement) Equal(q Placement) bool {
	return len(p.Replicas) == len(q.Replicas) &&
		!slices.ContainsFunc(p.Replicas, func(name string) bool { return !q.Holds(name) || p.Votes(name) != q.Votes(name) })
}

// Add appends a replica.
func (p *Placement) Add(name string, votes bool) {
	p.Replicas = append(p.Replicas, name)
	if votes {
		p.Voters = append(p.Voters, name)
	}
}

// PreferredLeaders says who should lead each shard, by GroupID: its first voter if that is alive, or else
// the live voter with the fewest shards. It is "" for the directory, whose leader stays wherever it is.
func PreferredLeaders(places []Placement, alive func(name string) bool) []string {
	leaders := make([]string, len(places))
	load := map[string]int{}
	for id := Directory + 1; int(id) < len(places); id++ {
		if first := places[id].Voters[0]; alive(first) {
			leaders[id] = first
			load[first]++
		}
	}
	for id := Directory + 1; int(id) < len(places); id++ {
		if leaders[id] != "" {
			continue
		}
		for _, name := range places[id].Voters {
			if alive(name) && (leaders[id] == "" || load[name] < load[leaders[id]]) {
				leaders[id] = name
			}
		}
		load[leaders[id]]++
	}
	return leaders
}

func count[T any](items []T, matches func(T) bool) (n int) {
	for _, item := range items {
		if matches(item) {
			n++
		}
	}
	return n
}
