package node

import (
	"context"
	"errors"

	"holdfast/internal/model"
)

func (n *Node) answerTrace(_ context.Context, q *model.Query) (*model.Report, error) {
	caught, err := n.tracer.Pull(q.Trace.Id, q.Trace.User)
	return &model.Report{Trace: caught}, err
}

func (s source) PullTrace(ctx context.Context, node string, pull *model.TracePull) (*model.Trace, error) {
	request, _ := (&model.Query{Trace: pull}).MarshalVT() // The generated code has no failing path.
	var report model.Report
	answer, err := s.cluster.Call(ctx, node, request)
	err = errors.Join(err, report.UnmarshalVT(answer))
	return report.Trace, err
}
