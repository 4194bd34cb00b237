package node

import (
	"context"
	"errors"
	"fmt"

	"holdfast/internal/model"
	"holdfast/internal/platform/wake"
)

// How a node asks another, or itself, and how that one answers.

// askShard follows a shard's leader until one answers.
func (n *Node) askShard(ctx context.Context, q *model.Query) (*model.Report, error) {
	for {
		shard := n.cluster.View().Shards[q.Shard]
		if !shard.Quorum {
			return nil, fmt.Errorf("shard %d has no quorum here; %s", q.Shard, n.isolator.advice())
		}
		if shard.Leader != "" {
			if report, err := n.askNode(ctx, shard.Leader, q); err == nil {
				return report, nil
			}
		}
		if wake.Sleep(ctx, retryInterval) != nil {
			return nil, fmt.Errorf("shard %d has no leader that answers", q.Shard)
		}
	}
}

// askShardOrHost asks a node's isolated shard, or for "" the shard's leader.
func (n *Node) askShardOrHost(ctx context.Context, q *model.Query, host string) (*model.Report, error) {
	if host == "" {
		return n.askShard(ctx, q)
	}
	q.Isolated = true
	return n.askNode(ctx, host, q)
}

func (n *Node) askNode(ctx context.Context, name string, q *model.Query) (*model.Report, error) {
	request, _ := q.MarshalVT() // The generated code has no failing path.
	answer, err := n.cluster.Call(ctx, name, request)
	if err != nil {
		return nil, err
	}
	var report model.Report
	return &report, report.UnmarshalVT(answer)
}

func (h clusterHandler) Answer(ctx context.Context, from string, request []byte) ([]byte, error) {
	var q model.Query
	if err := q.UnmarshalVT(request); err != nil {
		return nil, err
	}
	report, err := h.answer(ctx, from, &q)
	if err != nil {
		return nil, err
	}
	return report.MarshalVT()
}

func (n *Node) answer(ctx context.Context, from string, q *model.Query) (*model.Report, error) {
	switch {
	case int(q.Shard) >= len(n.shards):
		return nil, errors.New("no such shard")
	case q.CatchUp:
		return &model.Report{}, n.syncDirectory(ctx)
	case q.Isolated:
		return n.isolator.hosts[q.Shard].answer(ctx, q)
	case q.FormerCalls:
		return n.shards[q.Shard].FormerCalls(ctx)
	case q.Trace != nil:
		caught, err := n.tracer.Pull(q.Trace)
		return &model.Report{Trace: caught}, err
	case q.RefusalsOf != "":
		return &model.Report{Refusals: n.refusals.Of(q.RefusalsOf)}, nil
	case q.HandsetOf != "":
		return &model.Report{HandsetSteps: n.handsets.Steps(q.HandsetOf)}, nil
	case q.Warnings:
		return &model.Report{Warnings: n.ownWarnings(ctx)}, nil
	case q.Recording != nil:
		report, err := n.recordings.Answer(ctx, q.Recording)
		return &model.Report{Recording: report}, err
	case q.Audit != nil:
		return n.answerAudit(ctx, from, q)
	}
	return n.shards[q.Shard].Query(ctx, q)
}
