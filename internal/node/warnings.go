package node

import (
	"context"
	"slices"
	"time"

	"holdfast/cluster"
	"holdfast/internal/model"
)

// warningsTimeout is for a node that hangs. One that is down fails at once.
const warningsTimeout = 2 * time.Second

func (s apiSource) Warnings(ctx context.Context) map[string][]*model.NodeWarning {
	byNode := map[string][]*model.NodeWarning{}
	if s.cluster.Version() < cluster.Version2 { // Recordings, recorders and webhooks all need that version.
		for _, m := range s.cluster.View().Members {
			byNode[m.Name] = nil
		}
		return byNode
	}
	ctx, cancel := context.WithTimeout(ctx, warningsTimeout)
	defer cancel()
	for name, report := range s.askNodes(ctx, &model.Query{Warnings: true}) {
		byNode[name] = report.Warnings
	}
	return byNode
}

func (n *Node) ownWarnings(ctx context.Context) []*model.NodeWarning {
	return slices.Concat(n.recordings.Warnings(ctx, n.recordsAnyCall()), n.recorders.Warnings(), n.webhookBacklogs.Warnings())
}

func (n *Node) recordsAnyCall() bool {
	system := n.directory.System()
	if system == nil {
		return false
	}
	return system.Records(nil, model.Emergency) || slices.ContainsFunc(n.directory.Running().Groups, (*model.Group).GetRecord)
}
