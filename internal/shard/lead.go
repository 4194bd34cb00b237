package shard

import (
	"context"
	crand "crypto/rand"
	"iter"
	"math/rand/v2"
	"time"

	"holdfast/cluster"
	"holdfast/internal/machine/journal"
)

// Term is what a shard needs of a [cluster.Term].
type Term interface {
	Number() uint64
	Done() <-chan struct{}
	Records() iter.Seq2[string, []byte]
	Now() int64
	Announce()
	SetBusy(busy bool)
	Commit(changes []cluster.Change) error
}

// Lead runs the shard for one term. It returns early if the core fails, which ends the term.
func (s *Shard) Lead(term Term) {
	ctx, cancel := context.WithCancel(context.Background())
	defer cancel()
	go func() {
		select {
		case <-term.Done():
			cancel()
		case <-ctx.Done():
		}
	}()
	if !s.awaitDirectory(ctx) {
		return
	}
	for len(s.inbox) > 0 {
		<-s.inbox // Their edges have given up on them, or will forward them again.
	}
	s.setLeading(ctx.Done(), map[string]bool{})
	defer s.setLeading(ctx.Done(), nil)

	w := s.newWatchdog()
	c, f := s.takeOver(term, w, s.stopAfterTerm())
	if f == nil {
		s.endCoolDown()
		f = s.serve(ctx, term, w, c)
	}
	if f != nil {
		s.onFailure(f)
		c = nil
	}
	s.startAfterTerm(term, w, c)
}

// takeOver builds a core from the committed records. previous is this node's core of an earlier term, or nil.
func (s *Shard) takeOver(term Term, w *watchdog, previous *core) (*core, *failure) {
	var c *core
	f := w.watch(func() {}, func() *failure {
		began, records := time.Now(), 0
		stored, err := journal.Load(func(yield func(string, []byte) bool) {
			for key, value := range term.Records() {
				w.progress()
				records++
				if !yield(key, value) {
					return
				}
			}
		})
		if err != nil {
			return &failure{kind: unreadable, cause: err}
		}
		w.extraTicks.Store(int64(records / recordsPerTick))
		defer w.extraTicks.Store(0)
		env, relay := s.newEnv(fencedNodes{s.Cluster, w}), fencedRelay{s.Block, w}
		c = newCore(env, relay, portRange{s.MediaAddress, s.Lanes, s.Floating}, term.Number(), stored, previous, term.Now())
		c.access.metrics = s.Metrics
		if len(stored.Sessions) > 0 {
			s.Metrics.takeovers.Observe(time.Since(began).Seconds())
			s.Metrics.resumed.Add(float64(len(stored.Sessions)))
			s.Logger.Info("took calls over", "shard", s.ID, "calls", len(stored.Sessions), "legs", len(stored.Participants))
		}
		return nil
	})
	if f != nil {
		f.inTakeover = true
		return nil, f
	}
	return c, nil
}

// serve announces the term, and runs the loop until the term ends.
func (s *Shard) serve(ctx context.Context, term Term, w *watchdog, c *core) *failure {
	s.setAuditLog(c.auditLog)
	defer s.setAuditLog(nil)
	defer s.Metrics.gaugesOf(s.label()).set(0, 0, 0)
	term.Announce()
	return w.watch(s.wake.Raise, func() *failure {
		newLoop(s, c, term, w).run(ctx)
		return nil
	})
}

// newEnv gives each core its own source of IDs, which is not safe to share with a core that hangs.
func (s *Shard) newEnv(nodes Nodes) *env {
	var seed [32]byte
	crand.Read(seed[:])
	return &env{
		Directory: s.Directory, Nodes: nodes, shard: s.ID, random: rand.NewChaCha8(seed),
		wall: func() int64 { return time.Now().UnixMilli() }, whyNotTranscoded: s.WhyNotTranscoded, sealer: s.Sealer,
		tracer: s.Tracer, recorder: s.Recorder, isolation: s.IsolationID,
	}
}

func (s *Shard) setLeading(done <-chan struct{}, users map[string]bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.leading, s.changedUsers = done, users
}

func (s *Shard) setAuditLog(log *auditLog) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.auditLog, s.obsolete = log, nil
}

// awaitDirectory keeps a node that has just started from judging calls by an empty directory.
func (s *Shard) awaitDirectory(ctx context.Context) bool {
	for !s.Cluster.DirectoryCurrent() || s.Directory.System() == nil {
		select {
		case <-ctx.Done():
			return false
		case <-s.wake:
		case <-time.After(10 * time.Millisecond):
		}
	}
	return true
}
