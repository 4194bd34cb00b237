package node

import (
	"context"
	"fmt"
	"iter"
	"os"
	"path/filepath"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"golang.org/x/sync/errgroup"

	"holdfast/internal/model"
	"holdfast/internal/operator/audit"
	"holdfast/internal/platform/wake"
	"holdfast/internal/shard"
)

// Each node fetches every shard's audit events into its own files.

const (
	auditInterval = 2 * time.Second
	auditTimeout  = 30 * time.Second
)

func (n *Node) openAudit(registry prometheus.Registerer) (err error) {
	n.audit, err = audit.Open(n.cfg.auditDir(), len(n.shards), n.cfg.AuditRetention)
	if err != nil {
		return err
	}
	n.auditFailures = prometheus.NewCounter(prometheus.CounterOpts{
		Name: "holdfast_audit_write_failures_total", Help: "Failed writes to this node's copy of the audit trail.",
	})
	return registry.Register(n.auditFailures)
}

func (n *Node) followAudit(ctx context.Context) {
	n.awaitPlacement(ctx)
	for ctx.Err() == nil {
		if n.fetchEveryShardsAudit(ctx) {
			n.editEdgeStatus(func(s *model.EdgeStatus) { s.CopiesAudit = false })
		}
		n.auditWritten(n.audit.Expire(time.Now()))
		_ = wake.Sleep(ctx, auditInterval)
	}
}

// awaitPlacement gives the links up to one round to come up. Events that no linked node has would be passed over for good.
func (n *Node) awaitPlacement(ctx context.Context) {
	ctx, cancel := context.WithTimeout(ctx, auditInterval)
	defer cancel()
	for !n.cluster.View().Placed && wake.Sleep(ctx, retryInterval) == nil {
		continue
	}
}

// fetchEveryShardsAudit reports whether the files now have all. What has failed is left to the next round.
func (n *Node) fetchEveryShardsAudit(ctx context.Context) (hasAll bool) {
	hasAll = true
	for id := range n.shards {
		round, cancel := context.WithTimeout(ctx, auditTimeout)
		if n.cluster.View().Shards[id].Leader == "" || n.fetchAudit(round, id, false) != nil {
			hasAll = false
		}
		cancel()
	}
	return hasAll
}

func (n *Node) auditWritten(err error) {
	if err != nil {
		n.auditFailures.Inc()
		n.cfg.Logger.Error("cannot write the audit trail", "error", err)
	}
}

// fetchAudit returns when the files have all that the shard's leader had.
func (n *Node) fetchAudit(ctx context.Context, id int, fresh bool) error {
	for {
		from := n.audit.Next(id)
		report, err := n.askShard(ctx, &model.Query{Shard: uint32(id), Audit: &model.AuditPull{From: from, Fresh: fresh}})
		if err != nil || len(report.Audit) == 0 {
			return err
		}
		chunks, whole := report.Audit, true
		if chunks[0].First > from { // The leader has let go of what comes before.
			chunks, err = n.earliestAudit(ctx, id, from, chunks)
			if err != nil {
				return err
			}
			whole = false
		}
		err = n.audit.Append(id, chunks)
		n.auditWritten(err)
		if err != nil || whole && n.audit.Next(id)-from < shard.MaxPull {
			return err
		}
	}
}

// earliestAudit asks the other nodes' files. What none of those that run has, has expired or is lost.
func (n *Node) earliestAudit(ctx context.Context, id int, from uint64, best []*model.AuditChunk) ([]*model.AuditChunk, error) {
	q := &model.Query{Shard: uint32(id), Audit: &model.AuditPull{From: from, Files: true}}
	for _, m := range n.cluster.View().Members {
		if !m.Alive || m.Name == n.cfg.Name || best[0].First == from {
			continue
		}
		report, err := n.askNode(ctx, m.Name, q)
		if err != nil {
			return nil, fmt.Errorf("the audit trail of %s: %w", m.Name, err)
		}
		if len(report.Audit) > 0 && report.Audit[0].First < best[0].First {
			best = report.Audit
		}
	}
	return best, nil
}

// answerAudit serves another node's fetch, or this one's.
func (n *Node) answerAudit(ctx context.Context, node string, q *model.Query) (*model.Report, error) {
	if q.Audit.Wait {
		return n.shards[q.Shard].AwaitAudit(ctx, q.Audit.From)
	}
	if !q.Audit.Files {
		return n.shards[q.Shard].Pull(ctx, node, q.Audit)
	}
	report, events := &model.Report{}, 0
	for c, err := range n.audit.Chunks(int(q.Shard), q.Audit.From, time.Time{}) {
		if err != nil {
			n.cfg.Logger.Error("cannot read the audit trail", "error", err)
			continue
		}
		report.Audit, events = append(report.Audit, c), events+len(c.Events)
		if events >= shard.MaxPull {
			break
		}
	}
	return report, nil
}

func (s apiSource) Audit(ctx context.Context, f audit.Filter, local bool) (iter.Seq2[audit.Entry, error], error) {
	var fetching errgroup.Group
	for id := range s.shards {
		if !local {
			fetching.Go(func() error { return s.fetchAudit(ctx, id, true) })
		}
	}
	return s.audit.Entries(f, s.Domain()), fetching.Wait()
}

func (s apiSource) AuditFiles(ctx context.Context) (*audit.Store, error) {
	_, err := s.Audit(ctx, audit.Filter{}, false)
	return s.audit, err
}

func (c Config) auditDir() string { return filepath.Join(c.Dir, "audit") }

// HasRun reports whether a node has started in the data directory before. Each start opens the audit trail there.
func (c Config) HasRun() bool {
	_, err := os.Stat(c.auditDir())
	return err == nil
}
