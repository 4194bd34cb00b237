package node

import (
	"context"
	"errors"
	"sync"
	"time"

	"holdfast/internal/model"
	"holdfast/internal/node/isolation"
)

// What the API learns of isolated shards, and of the calls that are kept up without a quorum.

// partialTimeout is how long an answer that may be partial waits for one shard.
const partialTimeout = time.Second

func (s apiSource) Known(ctx context.Context, emergencies bool) (_ *model.Report, missing []int) {
	ctx, cancel := context.WithTimeout(ctx, partialTimeout)
	defer cancel()
	reports, isMissing := make([]*model.Report, len(s.shards)), make([]bool, len(s.shards))
	var asking sync.WaitGroup
	for id := range reports {
		asking.Go(func() {
			q := &model.Query{Shard: uint32(id), Emergencies: emergencies}
			var err error
			if !s.isolator.situation.Load().isLost(id) {
				reports[id], err = s.askShard(ctx, q)
			}
			isMissing[id] = err != nil || reports[id] == nil
		})
	}
	asking.Wait()
	all := &model.Report{}
	for id, report := range reports {
		if isMissing[id] {
			missing = append(missing, id)
		}
		join(all, report)
	}
	s.addIsolated(context.WithoutCancel(ctx), all, emergencies, missing)
	return all, missing
}

func (s apiSource) ShardOfSession(id uint64) int { return int(edgeShards(s).ShardOf(model.SlotOf(id))) }

// join leaves out the emergency of a group that is there already. While a merge is under way, two shards report it.
func join(all, more *model.Report) {
	all.Sessions = append(all.Sessions, more.GetSessions()...)
	known := map[string]bool{}
	for _, e := range all.Emergencies {
		known[e.Group] = e.Group != ""
	}
	for _, e := range more.GetEmergencies() {
		if !known[e.Group] {
			all.Emergencies = append(all.Emergencies, e)
		}
	}
}

// addIsolated adds what the isolated shards have, and the former calls of the missing shards. A node that does not answer adds nothing.
func (s apiSource) addIsolated(ctx context.Context, all *model.Report, emergencies bool, missing []int) {
	type question struct {
		node  string
		query *model.Query
	}
	var questions []question
	for id := range uint32(len(s.shards)) {
		for _, host := range s.isolator.hostsOf(id) {
			questions = append(questions, question{host, &model.Query{Shard: id, Emergencies: emergencies, Isolated: true}})
		}
	}
	for _, id := range missing {
		for _, name := range s.cluster.View().Shards[id].Replicas {
			questions = append(questions, question{name, &model.Query{Shard: uint32(id), FormerCalls: true}})
		}
	}
	ctx, cancel := context.WithTimeout(ctx, partialTimeout)
	defer cancel()
	reports := make([]*model.Report, len(questions))
	var asking sync.WaitGroup
	for i, q := range questions {
		asking.Go(func() { reports[i], _ = s.askNode(ctx, q.node, q.query) })
	}
	asking.Wait()
	for _, report := range reports {
		join(all, report)
	}
}

var errFormerCall = errors.New("the call's shard has no quorum, so only a call that began in isolation can be changed")

// orderIsolated gives an order to a shard's isolated shards. isSettled says that the replicated shard need not be asked.
func (s apiSource) orderIsolated(ctx context.Context, q *model.Query) (done, isSettled bool, _ error) {
	hosts, isServed := s.isolator.hostsOf(q.Shard), isolation.IsServed(s.cluster.View().Shards[q.Shard])
	var failures []error
	for _, host := range hosts {
		report, err := s.askNode(ctx, host, &model.Query{Shard: q.Shard, Order: q.Order, Isolated: true})
		done, failures = done || report.GetDone(), append(failures, err)
	}
	session := q.Order.Session
	switch err := errors.Join(failures...); {
	case s.isolator.hostOfID(q.Shard, session) != "":
		return done, true, err
	case len(hosts) == 0 || isServed:
		return done, false, nil
	case !done && session != 0 && !model.IsIsolated(session):
		return false, true, errFormerCall
	default:
		return done, true, err
	}
}

// answer serves a query for this node's isolated shard.
func (h *isolatedHost) answer(ctx context.Context, q *model.Query) (*model.Report, error) {
	s := h.current.Load()
	if s == nil || (q.Merge != nil || q.Note != nil || q.Submission != nil || q.AdHocOrder != nil) && !h.isServing.Load() {
		return nil, errors.New("this node does not serve the shard in isolation")
	}
	return s.Query(ctx, q)
}
