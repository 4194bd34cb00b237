package cluster

import (
	"slices"
	"strconv"

	"github.com/hashicorp/raft"
)

// groupID numbers the Raft groups: the directory, then the shards.
type groupID uint16

const directoryGroup groupID = 0

// maxDirectoryVoters keeps the directory's commits quick in a large cluster.
const maxDirectoryVoters = 5

func (id groupID) shard() int { return int(id) - 1 }

func (id groupID) String() string {
	if id == directoryGroup {
		return "directory"
	}
	return "shard " + strconv.Itoa(id.shard())
}

// placement says which nodes hold a group.
type placement struct {
	replicas []string
	voters   []string // Some of the replicas. In a target, the first is the group's home: its leader when all is well.
}

// placeGroups returns every group's placement at the founding, by groupID.
func placeGroups(m manifest) []placement {
	nodes := m.Founders
	places := []placement{directoryGroup: {nodes, nodes[:min(len(nodes), maxDirectoryVoters)]}}
	for shard := range m.Shards {
		replicas := make([]string, min(len(nodes), m.Replicas))
		for i := range replicas {
			replicas[i] = nodes[(shard+i)%len(nodes)]
		}
		places = append(places, placement{replicas, replicas})
	}
	return places
}

func (p placement) holds(name string) bool { return slices.Contains(p.replicas, name) }
func (p placement) votes(name string) bool { return slices.Contains(p.voters, name) }
func (p placement) majority() int          { return len(p.voters)/2 + 1 }

func (p placement) equal(q placement) bool {
	return len(p.replicas) == len(q.replicas) &&
		!slices.ContainsFunc(p.replicas, func(name string) bool { return !q.holds(name) || p.votes(name) != q.votes(name) })
}

func (p *placement) add(name string, votes bool) {
	p.replicas = append(p.replicas, name)
	if votes {
		p.voters = append(p.voters, name)
	}
}

func (p placement) configuration() (c raft.Configuration) {
	for _, name := range p.replicas {
		server := raft.Server{Suffrage: raft.Nonvoter, ID: raft.ServerID(name), Address: raft.ServerAddress(name)}
		if p.votes(name) {
			server.Suffrage = raft.Voter
		}
		c.Servers = append(c.Servers, server)
	}
	return c
}

// preferLeaders says who should lead each shard: its home if that is alive, or
// else the live voter with the fewest. The directory stays wherever it is.
func preferLeaders(places []placement, alive func(name string) bool) []string {
	leaders := make([]string, len(places))
	load := map[string]int{}
	for id := directoryGroup + 1; int(id) < len(places); id++ {
		if home := places[id].voters[0]; alive(home) {
			leaders[id] = home
			load[home]++
		}
	}
	for id := directoryGroup + 1; int(id) < len(places); id++ {
		if leaders[id] != "" {
			continue
		}
		for _, name := range places[id].voters {
			if alive(name) && (leaders[id] == "" || load[name] < load[leaders[id]]) {
				leaders[id] = name
			}
		}
		load[leaders[id]]++
	}
	return leaders
}
