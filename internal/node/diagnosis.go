package node

import (
	"context"
	"sync"

	"holdfast/cluster"
	"holdfast/internal/model"
)

func (s apiSource) Session(ctx context.Context, id uint64) (*model.SessionReport, error) {
	if err := s.needsVersion2("a report on a call's legs"); err != nil || id == 0 {
		return nil, err
	}
	q := &model.Query{Shard: edgeShards(s).ShardOf(model.SlotOf(id)), Session: id}
	report, err := s.askShardOrHost(ctx, q, s.isolator.hostOfID(q.Shard, id))
	if len(report.GetSessions()) == 0 {
		return nil, err
	}
	return report.Sessions[0], nil
}

func (s apiSource) EdgeRefusals(ctx context.Context, user string) map[string][]*model.EdgeRefusal {
	if s.cluster.Version() < cluster.Version2 {
		return map[string][]*model.EdgeRefusal{s.cfg.Name: s.refusals.Of(user)}
	}
	reports := s.askNodes(ctx, &model.Query{RefusalsOf: user})
	byNode := map[string][]*model.EdgeRefusal{}
	for name, report := range reports {
		byNode[name] = report.Refusals
	}
	return byNode
}

// askNodes asks every member at once, and returns the answers by name.
func (n *Node) askNodes(ctx context.Context, q *model.Query) map[string]*model.Report {
	members := n.cluster.View().Members
	answers := make([]*model.Report, len(members))
	var asking sync.WaitGroup
	for i, m := range members {
		asking.Go(func() {
			if report, err := n.askNode(ctx, m.Name, q); err == nil {
				answers[i] = report
			}
		})
	}
	asking.Wait()
	reports := map[string]*model.Report{}
	for i, m := range members {
		if answers[i] != nil {
			reports[m.Name] = answers[i]
		}
	}
	return reports
}
