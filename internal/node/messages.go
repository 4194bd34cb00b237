package node

import (
	"context"

	"holdfast/internal/model"
)

func (s apiSource) Submit(ctx context.Context, key string, submission *model.Submission) (*model.Submitted, error) {
	report, err := s.askServingShard(ctx, &model.Query{Shard: edgeShards(s).ShardOf(slotOf(key)), Submission: submission})
	return report.GetSubmitted(), err
}

func (s apiSource) RevokeFloor(ctx context.Context, order *model.Order) (*model.Submitted, error) {
	q := &model.Query{Shard: edgeShards(s).ShardOf(model.SlotOf(order.Session)), Order: order}
	report, err := s.askShardOrHost(ctx, q, s.isolator.hostOfID(q.Shard, order.Session))
	return report.GetSubmitted(), err
}
