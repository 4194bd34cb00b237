package shard

import (
	"context"
	"time"

	"holdfast/internal/model"
)

// maxAuditWait bounds a question whose asker may have gone, since the link does not pass a cancellation on.
const maxAuditWait = 5 * time.Second

// AwaitAudit returns the committed audit events from a number on, as soon as there are any. After maxAuditWait it returns none.
// Unlike Pull, it says nothing of what the asking node has on file.
func (s *Shard) AwaitAudit(ctx context.Context, from uint64) (*model.Report, error) {
	s.mu.Lock()
	log, deposed := s.auditLog, s.leading
	s.mu.Unlock()
	if log == nil {
		return nil, ErrNotLeader
	}
	timeout := time.After(maxAuditWait)
	for {
		chunks, grown := log.watch(from)
		if len(chunks) > 0 {
			return &model.Report{Audit: chunks}, nil
		}
		select {
		case <-grown:
		case <-timeout:
			return &model.Report{}, nil
		case <-deposed:
			return nil, ErrNotLeader
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
}

// watch also returns a channel that the next chunk closes.
func (t *auditLog) watch(from uint64) ([]*model.AuditChunk, <-chan struct{}) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.grown == nil {
		t.grown = make(chan struct{})
	}
	return t.since(from), t.grown
}
