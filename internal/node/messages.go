package node

import (
	"context"

	"holdfast/internal/model"
	"holdfast/internal/node/isolation"
)

// Submit asks the replicated shard, or the isolated one that serves in its place.
func (s apiSource) Submit(ctx context.Context, key string, submission *model.Submission) (*model.Submitted, error) {
	q := &model.Query{Shard: edgeShards(s).ShardOf(slotOf(key)), Submission: submission}
	host := ""
	if !isolation.IsServed(s.cluster.View().Shards[q.Shard]) {
		host = s.isolator.servingHost(int(q.Shard))
	}
	report, err := s.askShardOrHost(ctx, q, host)
	return report.GetSubmitted(), err
}

func (s apiSource) RevokeFloor(ctx context.Context, order *model.Order) (*model.Submitted, error) {
	q := &model.Query{Shard: edgeShards(s).ShardOf(model.SlotOf(order.Session)), Order: order}
	report, err := s.askShardOrHost(ctx, q, s.isolator.hostOfID(q.Shard, order.Session))
	return report.GetSubmitted(), err
}
