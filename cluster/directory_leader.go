package cluster

import (
	"bytes"
	"context"
	"errors"
	"slices"
	"time"

	"holdfast/cluster/internal/store"
	"holdfast/cluster/internal/wire"
)

// wakingTime is how long a node that was paused needs to hear of a successor: one redial of the link, which is 200 ms at most.
const wakingTime = 200 * time.Millisecond

var errNotLeading = errors.New("this node does not lead the directory")

// update is one call of UpdateDirectory.
type update struct{ expect, changes []Change }

func (u update) append(b []byte) []byte {
	return store.AppendChanges(store.AppendChanges(b, u.expect), u.changes)
}

// requestID numbers one node's requests. A node has only one in flight, so one dedup record for
// each node is enough to answer a repeated request without applying it again.
type requestID struct{ incarnation, sequence uint64 }

func (id requestID) append(b []byte) []byte { return wire.AppendUints(b, id.incarnation, id.sequence) }

func readRequestID(r *wire.Reader) requestID { return requestID{r.Uint(), r.Uint()} }

// request is the updates that one node has gathered.
type request struct {
	requestID
	updates []update
}

func encodeRequest(id requestID, calls []*directoryCall) []byte {
	b := wire.AppendUints(id.append(nil), uint64(len(calls)))
	for _, call := range calls {
		b = append(b, call.body...)
	}
	return b
}

func decodeRequest(encoded []byte) (request, error) {
	r := wire.NewReader(encoded)
	q := request{requestID: readRequestID(r)}
	for range r.Count() {
		q.updates = append(q.updates, update{store.ReadChanges(r), store.ReadChanges(r)})
	}
	return q, r.Close()
}

// result is the leader's answer to an update or a sync.
type result struct {
	applied   store.Position
	conflicts []byte // For each update, 1 if it was refused.
}

func (res result) conflicted(i int) bool { return i < len(res.conflicts) && res.conflicts[i] != 0 }

func (res result) encode() []byte { return append(res.applied.Append(nil), res.conflicts...) }

func decodeResult(encoded []byte) (result, error) {
	r := wire.NewReader(encoded)
	res := result{store.ReadPosition(r), r.Rest()}
	return res, r.Close()
}

// proposal is a request on its way through the leader.
type proposal struct {
	request
	from      string
	size      int
	conflicts []byte
	done      chan result
}

// leading returns this node's Term if it is ready to answer.
func (d *directory) leading() *Term {
	if t := d.term.Load(); t != nil && t.announced.Load() && t.ctx.Err() == nil {
		return t
	}
	return nil
}

func (d *directory) serveSync() ([]byte, error) {
	// No commit confirms that we still lead. A leader that was just paused may have been deposed meanwhile, so it gives no answer.
	t := d.leading()
	if t == nil || len(d.state().Voters) > 1 && d.node.pause.Within(wakingTime) {
		return nil, errNotLeading
	}
	applied := d.replica.Applied()
	if applied.Term != t.number {
		return nil, errNotLeading
	}
	return result{applied: applied}.encode(), nil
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
	p := &proposal{request: q, from: from, size: len(encoded), done: make(chan result, 1)}
	for queue := d.proposals; ; {
		select {
		case queue <- p:
			queue = nil
		case res := <-p.done:
			return res.encode(), nil
		case <-t.Done():
			return nil, errNotLeading
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
}

// lead serves updates for one term. It checks them here and replicates only their effect, so
// that replicas of any build store the same bytes.
func (d *directory) lead(t *Term) {
	t.Announce()
	var proposals []*proposal
	for {
		applied := d.replica.Applied()
		if applied.Term != t.number {
			return // A later leader's entries have arrived, so this term is over.
		}
		d.node.mesh.Broadcast(d.route(serviceCommitted), applied.Append(nil))
		for _, p := range proposals {
			p.done <- result{applied, p.conflicts}
		}
		clear(proposals)

		select {
		case first := <-d.proposals:
			proposals = gather(first, d.proposals, func(p *proposal) int { return p.size })
		case <-t.Done():
			return
		}
		var b store.Batch
		d.replica.Read(func(s *store.State) { b = checkPreconditions(s, proposals) })
		if err := t.commit(b); err != nil {
			return
		}
	}
}

// checkPreconditions sets each proposal's conflicts, and returns the batch that carries out the updates that have none.
// A node's dedup record is the ID of its last request, followed by that request's conflicts.
func checkPreconditions(s *store.State, proposals []*proposal) store.Batch {
	records, dedup := draft{base: s.Records}, draft{base: s.Dedup}
	for _, p := range proposals {
		dedupRecord := wire.NewReader(dedup.get(p.from))
		last := readRequestID(dedupRecord)
		if last.incarnation == p.incarnation && last.sequence >= p.sequence {
			// The request is a repeat. If it is older than the last, these conflicts are not its own, but nobody waits for them.
			p.conflicts = dedupRecord.Rest()
			continue
		}
		for _, u := range p.updates {
			conflict := slices.ContainsFunc(u.expect, func(c Change) bool { return !bytes.Equal(records.get(c.Key), c.Value) })
			// A replica expands a staged list from what it stored before this batch, and stops if it cannot.
			effects, err := store.Expand(u.changes, records.getUnchanged)
			conflict = conflict || err != nil
			if !conflict {
				records.set(u.changes, effects)
			}
			p.conflicts = wire.AppendBool(p.conflicts, conflict)
		}
		answer := []Change{{Key: p.from, Value: append(p.append(nil), p.conflicts...)}}
		dedup.set(answer, answer)
	}
	return store.Batch{Changes: records.changes, Dedup: dedup.changes}
}

// draft is a table with changes that are not yet committed.
type draft struct {
	base    store.Records
	latest  store.Table
	changes []Change
}

func (d *draft) get(key string) []byte {
	if value, ok := d.latest[key]; ok {
		return value
	}
	return d.base.Get(key)
}

// getUnchanged returns nil for a record that the draft changes.
func (d *draft) getUnchanged(key string) []byte {
	if _, changed := d.latest[key]; changed {
		return nil
	}
	return d.base.Get(key)
}

// set adds changes, whose effects differ from them only if one stands for a staged list.
func (d *draft) set(changes, effects []Change) {
	if d.latest == nil {
		d.latest = make(store.Table, len(effects))
	}
	for _, c := range effects {
		d.latest[c.Key] = c.Value
	}
	d.changes = append(d.changes, changes...)
}
