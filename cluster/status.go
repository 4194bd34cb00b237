package cluster

import "holdfast/cluster/internal/wire"

// status is what a node tells every other about itself: whole, at each change
// and on each new connection.
type status struct {
	seat    string // "" until its Raft groups run.
	leaving bool
	stalled bool // It cannot store anything.
	claims  []claim
}

// claim says that a node leads a group, and which seats the group has.
type claim struct {
	group     groupID
	term      uint64
	announced bool
	seats     placement
}

func (s status) encode() []byte {
	b := wire.AppendBool(wire.AppendBool(wire.AppendBytes(nil, s.seat), s.leaving), s.stalled)
	b = wire.AppendUints(b, uint64(len(s.claims)))
	for _, c := range s.claims {
		b = wire.AppendBool(wire.AppendUints(b, uint64(c.group), c.term), c.announced)
		b = wire.AppendUints(b, uint64(len(c.seats.replicas)))
		for _, seat := range c.seats.replicas {
			b = wire.AppendBool(wire.AppendBytes(b, seat), c.seats.votes(seat))
		}
	}
	return b
}

func decodeStatus(encoded []byte, groups int) (status, error) {
	r := wire.NewReader(encoded)
	s := status{seat: string(r.Bytes()), leaving: r.Bool(), stalled: r.Bool()}
	for range r.Count() {
		group := r.Uint()
		if group >= uint64(groups) {
			r.Fail()
		}
		c := claim{group: groupID(group), term: r.Uint(), announced: r.Bool()}
		for range r.Count() {
			c.seats.add(string(r.Bytes()), r.Bool())
		}
		s.claims = append(s.claims, c)
	}
	return s, r.Close()
}
