package shard

import (
	"bytes"
	"cmp"
	"context"
	"fmt"
	"maps"
	"math/rand/v2"
	"net/netip"
	"slices"
	"strings"
	"sync"

	"github.com/stretchr/testify/require"

	"holdfast/cluster"
	"holdfast/internal/call/regroup"
	"holdfast/internal/codec/floormsg"
	"holdfast/internal/directory"
	"holdfast/internal/machine/journal"
	"holdfast/internal/machine/timers"
	"holdfast/internal/model"
	"holdfast/internal/operator/provision"
	"holdfast/media"
	"holdfast/sip"
)

// The simulation runs a real core among simulated nodes, radios and networks, on a
// clock of its own. Everything follows from the seed, so a failure replays.

const system = `
domain: x
settings: {private_max_talk_time: 10m}
roles:
  dispatcher: {allow: [all], floor_priority: 200}
  responder:
    allow: [private-call, receive-private-call, manual-commencement, first-to-answer-call, emergency-private-call, emergency-group-call,
            imminent-peril-call, emergency-alert, cancel-emergency-alert]
  bystander: {allow: [emergency-group-call, receive-private-call]}
users:
  - {id: "sip:ann@x", role: responder}
  - {id: "sip:bob@x", role: responder}
  - {id: "sip:dee@x", role: dispatcher}
  - {id: "sip:eve@x", role: bystander}
  - {id: "sip:tim@x"}
groups:
  - id: sip:chat@x
    members: &all ["sip:ann@x", "sip:bob@x", "sip:dee@x", "sip:eve@x", "sip:tim@x"]
    max_talk_time: 10m
  - {id: "sip:crew@x", type: prearranged, members: *all, hang_time: 10m, max_talk_time: 10m}
  - {id: "sip:calm@x", members: *all, allow: [emergency-alert]}
`

var provisioned = sync.OnceValues(func() (*model.Provisioning, error) {
	p, _, err := provision.Parse("system", []byte(system))
	return p, err
})

func id(name string) string { return "sip:" + name + "@x" }

func nameOf(id string) string { return strings.TrimSuffix(strings.TrimPrefix(id, "sip:"), "@x") }

type sim struct {
	t        require.TestingT
	random   *rand.Rand
	now      int64
	schedule []scheduled
	log      []string

	directory *directory.Directory
	entries   map[string][]byte // The directory's records.
	records   map[string][]byte // The shard's, as committed.
	nodes     []*simNode
	radios    map[string]*simRadio

	leader     *simNode
	core       *core
	term       uint64
	committing bool
	island     *simIsland // Nil unless the test has partitions.

	// together has inner legs end in the shard that they begin in. Else they take the way through an edge.
	together bool

	loss, repeats float64
	jitter        int64
	delays        map[*simNode]int64 // How much longer than usual a node's SIP takes to reach the radios.
	// onStep is called at every point where a node's death would make a difference.
	onStep func()
}

type scheduled struct {
	at int64
	do func()
}

type simNode struct {
	name       string
	host       netip.Addr
	alive      bool
	requestIDs uint64
	waiting    []*model.ForwardedMessage

	portOffset int
	legs       map[uint64]media.Leg
	talkers    map[uint64]uint64
	sim        *sim
}

func newSim(t require.TestingT, seed uint64) *sim {
	s := &sim{
		t: t, random: rand.New(rand.NewPCG(seed, 1)), now: 1_000_000, onStep: func() {},
		entries: map[string][]byte{}, records: map[string][]byte{}, radios: map[string]*simRadio{},
	}
	s.directory = directory.New(s)
	p, err := provisioned()
	require.NoError(t, err)
	_, err = s.directory.Provision(context.Background(), p)
	require.NoError(t, err)
	for i := range byte(3) {
		s.nodes = append(s.nodes, &simNode{name: fmt.Sprint("n", i), host: netip.AddrFrom4([4]byte{127, 0, 0, 1 + i}), sim: s})
		s.start(s.nodes[i])
	}
	for i, u := range p.Users {
		s.radios[nameOf(u.Id)] = newSimRadio(s, u.Id, byte(i))
	}
	s.run(100)
	return s
}

func (s *sim) logf(format string, args ...any) {
	s.log = append(s.log, fmt.Sprintf("%9d ", s.now)+fmt.Sprintf(format, args...))
}

func (s *sim) String() string { return excerpt{s, ""}.String() }

// excerpt is the lines of the log that hold a word or tell of the nodes. It is built only for a failure's message.
type excerpt struct {
	*sim
	word string
}

func (e excerpt) String() string {
	lines := slices.DeleteFunc(slices.Clone(e.log), func(line string) bool {
		return !strings.Contains(line, e.word) && !strings.Contains(line, "---")
	})
	return strings.Join(lines[max(0, len(lines)-300):], "\n")
}

func (s *sim) after(delay int64, do func()) {
	at, _ := slices.BinarySearchFunc(s.schedule, s.now+delay+1, func(a scheduled, at int64) int { return cmp.Compare(a.at, at) })
	s.schedule = slices.Insert(s.schedule, at, scheduled{s.now + delay, do})
}

// transmit is the network between radios and nodes: it loses, repeats and reorders.
func (s *sim) transmit(arrive func()) {
	for first := true; first || s.random.Float64() < s.repeats; first = false {
		if s.random.Float64() >= s.loss {
			s.after(1+s.random.Int64N(s.jitter+1), arrive)
		}
	}
}

func (s *sim) run(duration int64) {
	for end, spins := s.now+duration, 0; ; spins++ {
		next := timers.Never
		if c := s.core; c != nil {
			c.endInactive(c.tickFloors(s.now))
			c.work(s.now)
			next = min(c.next(), c.floors.Next())
			s.commit()
		}
		next = min(next, s.island.work())
		if len(s.schedule) > 0 {
			next = min(next, s.schedule[0].at)
		}
		if next > end {
			s.now = end
			return
		}
		if next > s.now {
			s.now, spins = next, 0
		}
		if spins > 10000 {
			require.Fail(s.t, "the shard never comes to rest", "%v", s)
		}
		if len(s.schedule) > 0 && s.schedule[0].at <= s.now {
			do := s.schedule[0].do
			s.schedule = s.schedule[1:]
			do()
		}
	}
}

func (s *sim) commit() {
	c := s.core
	if s.committing || !c.pending() {
		return
	}
	b := c.cut()
	s.committing = true
	phases := []func(){
		func() {}, // On its way to the disks.
		func() { store(s.records, b.changes) },
		func() {
			s.committing = false
			c.committed(b, s.now)
			s.runErrands(b)
			for _, write := range b.writes {
				s.asLeader(2, func() {
					require.NoError(s.t, write.do(context.Background()))
					if write.pending != nil {
						c.journal.Delete(write.pending)
					}
				})
			}
		},
	}
	for i, phase := range phases {
		s.asLeader(int64(i), func() {
			phase()
			s.onStep()
		})
	}
}

// asLeader does something later, unless the term has ended by then.
func (s *sim) asLeader(delay int64, do func()) {
	c := s.core
	s.after(delay, func() {
		if c != nil && s.core == c {
			do()
		}
	})
}

func store(records map[string][]byte, changes []cluster.Change) {
	for _, c := range changes {
		records[c.Key] = c.Value
		if c.Value == nil {
			delete(records, c.Key)
		}
	}
}

func (*sim) Version() int { return cluster.Version2 }

func (s *sim) UpdateDirectory(_ context.Context, expect, changes []cluster.Change) error {
	for _, e := range expect {
		if !bytes.Equal(s.entries[e.Key], e.Value) {
			return cluster.ErrConflict
		}
	}
	store(s.entries, changes)
	users, err := s.directory.Apply(changes, false)
	if slices.Contains(users, directory.Everyone) {
		s.asLeader(0, func() { s.core.enforce(s.now) })
	}
	for _, user := range users {
		s.asLeader(0, func() { s.core.userChanged(user, s.now) })
		s.island.asHost(0, func() { s.island.core.userChanged(user, s.now) })
	}
	return err
}

func (s *sim) stored() *journal.Records { return s.load(s.records) }

func (s *sim) load(stored map[string][]byte) *journal.Records {
	records, err := journal.Load(func(yield func(string, []byte) bool) {
		for _, key := range slices.Sorted(maps.Keys(stored)) {
			if !yield(key, stored[key]) {
				return
			}
		}
	})
	require.NoError(s.t, err)
	return records
}

func (s *sim) kill(n *simNode) {
	s.logf("--- kill %s", n.name)
	n.alive, n.waiting = false, nil
	s.membersChanged()
}

func (s *sim) start(n *simNode) {
	s.logf("--- start %s", n.name)
	n.alive, n.legs, n.talkers = true, map[uint64]media.Leg{}, map[uint64]uint64{}
	s.membersChanged()
}

// living leaves out a node that is cut off.
func (s *sim) living() []*simNode {
	return slices.DeleteFunc(slices.Clone(s.nodes), func(n *simNode) bool { return !n.alive || s.island.cutsOff(n) })
}

func (s *sim) membersChanged() {
	if s.core != nil && (!slices.Contains(s.living(), s.leader) || len(s.living()) < 2) {
		s.core, s.committing = nil, false
	}
	s.asLeader(3, func() { s.core.nodesChanged(s.now) })
	s.after(5, func() {
		if s.core != nil || len(s.living()) < 2 {
			return
		}
		s.leader, s.term = s.living()[0], s.term+1
		s.logf("--- %s leads", s.leader.name)
		w := &env{Directory: s.directory, Nodes: s.leader, wall: func() int64 { return s.now }, random: s.random}
		s.core = newCore(w, s.leader, portRange{address: s.leader.host, lanes: 8}, s.term, s.stored(), nil, s.now)
		s.core.enforce(s.now)
		for _, n := range s.nodes {
			for _, o := range n.waiting {
				s.submit(o)
			}
		}
	})
}

func (s *sim) submit(o *model.ForwardedMessage) {
	if s.island.takes(o) {
		return
	}
	s.asLeader(1, func() {
		if !s.core.receive(o, s.now) {
			s.submit(&model.ForwardedMessage{RequestId: o.RequestId, Message: o.Message, DirectoryChecked: true})
		}
	})
}

// A simNode is an edge, the leader's view of the cluster, and a relay.

func (n *simNode) receive(msg *model.Message, from *simRadio) {
	if !n.alive || !n.sim.reaches(n, from.home) {
		return
	}
	msg = msg.CloneVT()
	msg.Flow = &model.Flow{Edge: n.name, Remote: from.address(5060).String(), Gateway: from.gateway}
	if msg.Group != "" && msg.Body.GetRegrouping() == nil {
		regroup.Follow(msg, n.sim.directory, n.sim.directory.Affiliation)
	}
	n.forward(msg)
}

func (n *simNode) receiveInner(data []byte) {
	msg, err := sip.ReadInner(data, n.name, n.sim.directory.System(), n.Slot)
	require.NoError(n.sim.t, err)
	if msg != nil {
		n.sim.logf("inner %s %d cseq %d %s %v", msg.Method, msg.Status, msg.Cseq, msg.CallId, msg.Body.GetInfo())
		n.forward(msg)
	}
}

func (n *simNode) forward(msg *model.Message) {
	n.requestIDs++
	o := &model.ForwardedMessage{RequestId: n.requestIDs, Message: msg}
	n.waiting = append(n.waiting, o)
	n.sim.submit(o)
}

func (s *sim) node(match func(*simNode) bool) *simNode {
	return s.nodes[slices.IndexFunc(s.nodes, match)]
}

func (n *simNode) Version() int               { return cluster.Version2 }
func (n *simNode) Self() string               { return n.name }
func (n *simNode) Slot(string) uint32         { return 0 }
func (n *simNode) Relays(netip.AddrPort) bool { return false }

func (n *simNode) Edge(flow *model.Flow) (string, bool) {
	edge := n.sim.node(func(n *simNode) bool { return n.name == flow.Edge })
	return netip.AddrPortFrom(edge.host, 5060).String(), edge.alive && n.sim.reaches(n, edge)
}

func (n *simNode) Deliver(name string, d *model.Delivery) {
	s := n.sim
	edge := s.node(func(n *simNode) bool { return n.name == name })
	s.after(1, func() {
		if !edge.alive || !s.reaches(n, edge) {
			return
		}
		edge.waiting = slices.DeleteFunc(edge.waiting, func(o *model.ForwardedMessage) bool {
			return slices.Contains(d.Settled, o.RequestId) || slices.Contains(d.Unmatched, o.RequestId)
		})
		s.island.forwardDeclined(edge, d.Declined)
		for _, out := range d.Messages {
			if out.Flow.Inner {
				edge.receiveInner(out.Data)
				continue
			}
			r := s.radioAt(out.Flow.Host())
			send := func() { s.transmit(func() { r.receive(out.Data, edge) }) }
			if delay := s.delays[edge]; delay > 0 {
				s.after(delay, send)
			} else {
				send()
			}
		}
		s.onStep()
	})
}

func (s *sim) radioAt(host netip.Addr) *simRadio {
	for _, r := range s.radios {
		if r.host == host {
			return r
		}
	}
	require.Fail(s.t, "a packet for nobody", "%v", host)
	return nil
}

// cross sends a packet on a leg to another relay, which takes it only from the address that it was told.
func (n *simNode) cross(from media.Leg, event media.Event) {
	s, term := n.sim, n.sim.term
	s.after(1, func() {
		// asLeader would not do here: a new core announces its floors before the simulation has it in s.core.
		if s.core == nil || s.term != term {
			return
		}
		for _, to := range s.leader.legs {
			if s.leader.port(to) == from.Audio && to.Audio == n.port(from) {
				event.Leg = to.ID
				s.core.onMediaEvent(&event, s.now)
			}
		}
	})
}

func (n *simNode) port(leg media.Leg) netip.AddrPort {
	return netip.AddrPortFrom(n.host, uint16(20000+n.portOffset+4*leg.Lane))
}

func (n *simNode) Open(lane int) (int, error) { return 20000 + n.portOffset + 4*lane, nil }

func (n *simNode) Apply(p media.Plan) {
	if p.Reset {
		clear(n.legs)
		clear(n.talkers)
	}
	for _, leg := range p.Gone {
		if call := n.legs[leg].Call; n.talkers[call] == leg {
			delete(n.talkers, call)
		}
		delete(n.legs, leg)
	}
	for _, leg := range p.Legs {
		if n.legs[leg.ID].Awaited && !leg.Awaited { // The relay plays what it has kept for the callee, and then says so.
			n.sim.asLeader(100, func() { n.sim.core.onMediaEvent(&media.Event{Kind: media.CaughtUp, Leg: leg.ID}, n.sim.now) })
		}
		n.legs[leg.ID] = leg
	}
	for _, t := range p.Talkers {
		n.talkers[t.Call] = t.Leg
		if n.legs[t.Leg].Call != t.Call { // To the relay, a leg that is gone is nobody.
			delete(n.talkers, t.Call)
		}
	}
	for _, d := range p.Floor {
		if leg := n.legs[d.Leg]; leg.Trunk {
			messages, err := floormsg.Parse(d.Data)
			require.NoError(n.sim.t, err)
			n.cross(leg, media.Event{Kind: media.FloorMessage, Message: messages[0]})
		} else if leg.Floor.IsValid() {
			r := n.sim.radioAt(leg.Floor.Addr())
			n.sim.after(1, func() { r.receiveFloor(n, leg, d.Data) })
		}
	}
}

func (n *simNode) ShardOf(int) int {
	if n.sim.together {
		return 0
	}
	return 1
}

func (n *simNode) HolderOf(string) string { return "" }
