package cluster

import (
	"bytes"
	"context"
	"errors"
	"slices"
	"time"

	"holdfast/cluster/internal/wire"
)

// wakingTime is how long a node that was paused needs to hear of a successor.
const wakingTime = 200 * time.Millisecond

var errNotLeading = errors.New("this node does not lead the directory")

// update is one call of UpdateDirectory.
type update struct{ expect, changes []Change }

func (u update) append(b []byte) []byte { return appendChanges(appendChanges(b, u.expect), u.changes) }

// ticket numbers one node's requests. It has one in flight, so one receipt for
// each node is enough to answer a repeated request without applying it again.
type ticket struct{ incarnation, sequence uint64 }

func (t ticket) append(b []byte) []byte { return wire.AppendUints(b, t.incarnation, t.sequence) }

func readTicket(r *wire.Reader) ticket { return ticket{r.Uint(), r.Uint()} }

// request is the updates that one node has gathered.
type request struct {
	ticket
	updates []update
}

func encodeRequest(t ticket, calls []*directoryCall) []byte {
	b := wire.AppendUints(t.append(nil), uint64(len(calls)))
	for _, e := range calls {
		b = append(b, e.body...)
	}
	return b
}

func decodeRequest(encoded []byte) (request, error) {
	r := wire.NewReader(encoded)
	q := request{ticket: readTicket(r)}
	for range r.Count() {
		q.updates = append(q.updates, update{readChanges(r), readChanges(r)})
	}
	return q, r.Close()
}

// verdict is the leader's answer to an update or a sync.
type verdict struct {
	applied   position
	conflicts []byte // For each update, 1 if it was refused.
}

func (v verdict) conflicted(i int) bool { return i < len(v.conflicts) && v.conflicts[i] != 0 }

func (v verdict) encode() []byte { return append(v.applied.append(nil), v.conflicts...) }

func decodeVerdict(encoded []byte) (verdict, error) {
	r := wire.NewReader(encoded)
	v := verdict{readPosition(r), r.Rest()}
	return v, r.Close()
}

// proposal is a request on its way through the leader.
type proposal struct {
	request
	from      string
	size      int
	conflicts []byte
	done      chan verdict
}

// leading returns this node's Term if it is ready to answer.
func (d *directory) leading() *Term {
	if t := d.term.Load(); t != nil && t.announced.Load() && t.ctx.Err() == nil {
		return t
	}
	return nil
}

func (d *directory) serveSync() ([]byte, error) {
	// No commit vouches for this answer, so a leader that may have been deposed in its sleep gives none.
	t := d.leading()
	if t == nil || len(d.outlook().voters) > 1 && d.node.pause.Within(wakingTime) {
		return nil, errNotLeading
	}
	applied := d.replica.position()
	if applied.term != t.number {
		return nil, errNotLeading
	}
	return verdict{applied: applied}.encode(), nil
}

func (d *directory) serveUpdate(ctx context.Context, from string, encoded []byte) ([]byte, error) {
	t := d.leading()
	if t == nil {
		return nil, errNotLeading
	}
	q, err := decodeRequest(encoded)
	if err != nil {
		return nil, err
	}
	p := &proposal{request: q, from: from, size: len(encoded), done: make(chan verdict, 1)}
	for queue := d.proposals; ; {
		select {
		case queue <- p:
			queue = nil
		case v := <-p.done:
			return v.encode(), nil
		case <-t.Done():
			return nil, errNotLeading
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
}

// lead judges updates here and replicates only their effect, so that replicas
// of any version store the same bytes.
func (d *directory) lead(t *Term) {
	t.Announce()
	var proposals []*proposal
	for {
		applied := d.replica.position()
		if applied.term != t.number {
			return // A successor's entries have arrived. They are not ours to report.
		}
		d.node.mesh.Broadcast(d.route(serviceCommitted), applied.append(nil))
		for _, p := range proposals {
			p.done <- verdict{applied, p.conflicts}
		}
		clear(proposals)

		select {
		case first := <-d.proposals:
			proposals = gather(first, d.proposals, func(p *proposal) int { return p.size })
		case <-t.Done():
			return
		}
		var b batch
		d.replica.read(func(s *state) { b = judge(s, proposals) })
		if t.commit(b) != nil {
			return
		}
	}
}

// judge decides each proposal's conflicts, and returns the batch that carries out the rest.
func judge(s *state, proposals []*proposal) batch {
	records, receipts := draft{base: s.records}, draft{base: s.receipts}
	for _, p := range proposals {
		receipt := wire.NewReader(receipts.get(p.from))
		if last := readTicket(receipt); last.incarnation == p.incarnation && last.sequence >= p.sequence {
			p.conflicts = receipt.Rest() // If it is older than the last, nobody waits for the answer.
			continue
		}
		for _, u := range p.updates {
			conflict := slices.ContainsFunc(u.expect, func(c Change) bool { return !bytes.Equal(records.get(c.Key), c.Value) })
			if !conflict {
				records.set(u.changes...)
			}
			p.conflicts = wire.AppendBool(p.conflicts, conflict)
		}
		receipts.set(Change{p.from, append(p.append(nil), p.conflicts...)})
	}
	return batch{changes: records.changes, receipts: receipts.changes}
}

// draft is a table with changes that are not yet committed.
type draft struct {
	base, latest table
	changes      []Change
}

func (d *draft) get(key string) []byte {
	if value, ok := d.latest[key]; ok {
		return value
	}
	return d.base[key]
}

func (d *draft) set(changes ...Change) {
	if d.latest == nil {
		d.latest = make(table, len(changes))
	}
	for _, c := range changes {
		d.latest[c.Key] = c.Value
	}
	d.changes = append(d.changes, changes...)
}
