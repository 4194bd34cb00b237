package shard

import (
	"context"
	"maps"
	"slices"
	"strconv"
	"strings"
	"sync"

	"holdfast/cluster"
	"holdfast/internal/call"
	"holdfast/internal/model"
)

// An audit event is committed with the change that it tells of, so it is there exactly
// once. It stays among the shard's records until enough nodes have fetched it into their files.

const (
	// auditCopies is how many nodes must have an event, if the cluster has a majority that large.
	auditCopies = 3
	// maxChunks bounds the records while no files can be written. Past it the oldest are lost.
	maxChunks = 200_000
	// maxTarget is in bytes. The sender of a refused request chooses its target.
	maxTarget = 512
	// MaxPull is how many events one answer has, give or take a chunk.
	MaxPull = 20_000
)

// auditLog is the committed chunks of a term. Other goroutines read it.
type auditLog struct {
	mu        sync.Mutex
	chunks    []*model.AuditChunk // The last one stays, to tell the next number.
	persisted map[string]uint64   // How far each node's files reach.
	grown     chan struct{}       // Nil unless somebody waits for the next chunk.
}

func (t *auditLog) add(c *model.AuditChunk) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.chunks = append(t.chunks, c)
	if t.grown != nil {
		close(t.grown)
		t.grown = nil
	}
}

func (t *auditLog) pull(node string, from uint64) []*model.AuditChunk {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.persisted[node] = from
	return t.since(from)
}

// since needs the lock.
func (t *auditLog) since(from uint64) (chunks []*model.AuditChunk) {
	events := 0
	for _, c := range t.chunks {
		if c.First >= from && events < MaxPull {
			chunks, events = append(chunks, c), events+len(c.Events)
		}
	}
	return chunks
}

// trim returns the chunks that so many nodes have filed, and forgets them.
func (t *auditLog) trim(copies int) (persisted []*model.AuditChunk) {
	t.mu.Lock()
	defer t.mu.Unlock()
	var safe uint64
	if reach := slices.Sorted(maps.Values(t.persisted)); len(reach) >= copies {
		safe = reach[len(reach)-copies]
	}
	n := max(0, len(t.chunks)-maxChunks)
	for n < len(t.chunks)-1 && t.chunks[n].End() <= safe {
		n++
	}
	persisted, t.chunks = t.chunks[:n], slices.Clone(t.chunks[n:])
	return persisted
}

func (c *core) resumeAuditLog(chunks []*model.AuditChunk, imported []*model.AuditImport) {
	c.auditLog, c.imported = &auditLog{chunks: chunks, persisted: map[string]uint64{}}, &model.AuditImport{}
	if len(chunks) > 0 { // They are sorted by key, and so by number.
		c.nextEvent = chunks[len(chunks)-1].End()
	}
	if len(imported) > 0 {
		c.imported = imported[0]
	}
}

// cutChunk makes a record of the events since the last batch, or returns nil.
func (c *core) cutChunk() *model.AuditChunk {
	events := c.journal.DrainEvents()
	if len(events) == 0 {
		return nil
	}
	now := c.env.wall()
	for _, e := range events {
		if e.At == 0 {
			e.At = now
		}
		if leg := e.Leg.GetId(); leg != 0 {
			e.Leg = c.legs[leg].report()
		}
		if e.Parties == nil {
			e.Parties = c.calls.Parties(e.Group, e.Session)
		}
		e.Parties = c.env.EventParties(e)
		if c.env.isolation != 0 {
			e.IsolatedOn = c.env.Self()
		}
	}
	chunk := &model.AuditChunk{First: c.nextEvent, Events: events}
	c.nextEvent = chunk.End()
	c.journal.Put(chunk)
	return chunk
}

// noteRefusal leaves out redirections, which are steps of a call.
func (c *core) noteRefusal(e call.Refuse) {
	user := c.dialogs.Requester(e.Leg)
	if user == "" || e.Status < 400 {
		return
	}
	var causes []string
	if e.Cause != "" {
		causes = append(causes, e.Cause)
	}
	for _, w := range e.Content.GetWarnings() {
		causes = append(causes, w.Text)
	}
	detail := strings.TrimSpace(strconv.Itoa(int(e.Status)) + " " + strings.Join(causes, "; "))
	c.noteRefused(user, e.Group, e.Target, detail, c.dialogs.RequestsDistress(e.Leg))
}

// noteRefused also gives refused distress an event of its own: whatever the cause, somebody has pressed the button.
func (c *core) noteRefused(user, group, target, cause string, distress bool) {
	target = strings.ToValidUTF8(target[:min(len(target), maxTarget)], "")
	c.journal.Note(&model.AuditEvent{Kind: model.AuditEvent_REFUSED, User: user, Target: target, Detail: cause})
	if !distress {
		return
	}
	event := &model.AuditEvent{Kind: model.AuditEvent_EMERGENCY_REFUSED, User: user, Group: group, Target: target, Detail: cause}
	if c.env.Version() >= cluster.Version2 {
		c.journal.Note(event)
	} else {
		c.batch.onlyLogged = append(c.batch.onlyLogged, event)
	}
}

// importEvents takes the directory's events into this shard's trail. The directory must be up to date.
func (c *core) importEvents() {
	pending := c.env.PendingAudit()
	keys := slices.Sorted(maps.Keys(pending))
	for _, key := range keys {
		if _, known := slices.BinarySearch(c.imported.Keys, key); !known {
			for _, e := range pending[key].Events {
				c.journal.Note(e)
			}
		}
	}
	if !slices.Equal(keys, c.imported.Keys) {
		c.imported.Keys = keys
		c.journal.Put(c.imported)
	}
	if len(keys) > 0 {
		c.write(func(ctx context.Context) error { return c.env.DeletePendingAudit(ctx, keys) })
	}
}

// Pull returns the committed audit events from a number on. from also says how far the node's files reach.
func (s *Shard) Pull(ctx context.Context, node string, pull *model.AuditPull) (*model.Report, error) {
	s.mu.Lock()
	t, nodes := s.auditLog, len(s.Cluster.View().Members)
	s.mu.Unlock()
	if t == nil {
		return nil, ErrNotLeader
	}
	if imports := s.ID == 0 && (pull.Fresh || node == s.Cluster.Self() && len(s.Directory.PendingAudit()) > 0); imports || pull.Fresh {
		if _, err := s.Query(ctx, &model.Query{Audit: pull}); err != nil {
			return nil, err
		}
	}
	report := &model.Report{Audit: t.pull(node, pull.From)}
	if node == s.Cluster.Self() { // Once a round.
		if persisted := t.trim(min(nodes/2+1, auditCopies)); len(persisted) > 0 {
			s.mu.Lock()
			defer s.mu.Unlock()
			for _, chunk := range persisted {
				s.obsolete = append(s.obsolete, chunk)
			}
			s.wake.Raise()
		}
	}
	return report, nil
}
