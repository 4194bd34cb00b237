package node

import (
	"context"

	"golang.org/x/sync/errgroup"

	"holdfast/internal/model"
	"holdfast/internal/node/isolation"
)

func (s apiSource) OrderAdHoc(ctx context.Context, key string, order *model.AdHocOrder) (*model.Report, error) {
	return s.askServingShard(ctx, &model.Query{Shard: edgeShards(s).ShardOf(slotOf(key)), AdHocOrder: order})
}

func (s apiSource) AdHocGroups(ctx context.Context) (groups []*model.AdHocReport, _ error) {
	reports := make([]*model.Report, len(s.shards))
	asking, untilFailure := errgroup.WithContext(ctx)
	for id := range reports {
		asking.Go(func() (err error) {
			reports[id], err = s.askServingShard(untilFailure, &model.Query{Shard: uint32(id), AdHocGroups: true})
			return err
		})
	}
	err := asking.Wait()
	for _, report := range reports {
		groups = append(groups, report.GetAdHocGroups()...)
	}
	return groups, err
}

// askServingShard asks the replicated shard, or the isolated one that serves in its place.
func (s apiSource) askServingShard(ctx context.Context, q *model.Query) (*model.Report, error) {
	host := ""
	if !isolation.IsServed(s.cluster.View().Shards[q.Shard]) {
		host = s.isolator.servingHost(int(q.Shard))
	}
	return s.askShardOrHost(ctx, q, host)
}
