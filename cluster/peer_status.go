package cluster

import (
	"holdfast/cluster/internal/topology"
	"holdfast/cluster/internal/wire"
)

// status is what a node tells every other about itself. It is sent whole, at each change and on each new connection.
type status struct {
	serverID    string // "" until its Raft groups run.
	leaving     bool
	stalled     bool // It cannot store anything.
	leaderships []leadership
}

// leadership says that a node leads a group, and what the group's Raft configuration is.
type leadership struct {
	group     topology.GroupID
	term      uint64
	announced bool
	config    topology.Placement // By server IDs.
}

func (s status) encode() []byte {
	b := wire.AppendBytes(nil, s.serverID)
	b = wire.AppendBool(b, s.leaving)
	b = wire.AppendBool(b, s.stalled)
	b = wire.AppendUints(b, uint64(len(s.leaderships)))
	for _, l := range s.leaderships {
		b = wire.AppendUints(b, uint64(l.group), l.term)
		b = wire.AppendBool(b, l.announced)
		b = wire.AppendUints(b, uint64(len(l.config.Replicas)))
		for _, serverID := range l.config.Replicas {
			b = wire.AppendBytes(b, serverID)
			b = wire.AppendBool(b, l.config.Votes(serverID))
		}
	}
	return b
}

func decodeStatus(encoded []byte, groups int) (status, error) {
	r := wire.NewReader(encoded)
	s := status{serverID: string(r.Bytes()), leaving: r.Bool(), stalled: r.Bool()}
	for range r.Count() {
		group := r.Uint()
		if group >= uint64(groups) {
			r.Fail()
		}
		l := leadership{group: topology.GroupID(group), term: r.Uint(), announced: r.Bool()}
		for range r.Count() {
			l.config.Add(string(r.Bytes()), r.Bool())
		}
		s.leaderships = append(s.leaderships, l)
	}
	return s, r.Close()
}
