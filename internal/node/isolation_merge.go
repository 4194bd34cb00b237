package node

import (
	"context"
	"errors"
	"net/netip"
	"slices"
	"time"

	"holdfast/internal/model"
	"holdfast/internal/node/isolation"
	"holdfast/internal/shard"
)

// An isolated shard offers what it has to the best shard that it can reach:
//
//   - to the replicated shard, once that has a leader. Only this merge is final;
//   - to another node's isolated shard, when two islands have become one;
//   - over the clients' network to the majority, while this node has stepped back.
//
// Each step may be repeated, so an error only ends the step.

const (
	// speechWait is how long a call is left to reach a pause in speech before it is moved.
	speechWait = 3 * time.Second
	// overlayWait is how long calls wait for the directory's merge, so that those who are then invited are registered.
	overlayWait = time.Second
	// passInterval paces the offers over the clients' network, and passedWait is how long a group without a call is served after its last.
	passInterval = 250 * time.Millisecond
	passedWait   = 5 * time.Second
	// These keep such an offer near the size of one packet.
	maxPassedCallers = 10
	maxPassedBytes   = 800
)

var errNotPassed = errors.New("the majority has not confirmed the merge")

// mergeTarget is where offers go. Its zero value is nowhere.
type mergeTarget struct {
	isReplicated bool
	host         string
	majority     netip.AddrPort
}

type merger struct {
	*isolatedHost
	shard      *shard.Shard
	dropsCalls bool

	target               mergeTarget
	since                time.Time // When it became the target.
	steppedAt, changedAt time.Time
	confirmed            map[string]*model.GroupMerge // What the target has committed of each group.
}

func (m *merger) findTarget() mergeTarget {
	switch host := m.servingHost(m.id); {
	case isolation.IsServed(m.cluster.View().Shards[m.id]):
		return mergeTarget{isReplicated: true}
	case host != "" && host != m.cfg.Name:
		return mergeTarget{host: host}
	case m.situation.Load().steppedBack:
		return mergeTarget{majority: m.neighbors.heard.Load().majority}
	}
	return mergeTarget{}
}

// step makes one offer, and reports whether nothing is left of the shard.
func (m *merger) step(ctx context.Context) (isDone bool) {
	now := time.Now()
	if target := m.findTarget(); target != m.target {
		m.target, m.since, m.changedAt, m.confirmed = target, now, now, map[string]*model.GroupMerge{}
	}
	plan, isDue := m.plan(now)
	if !isDue {
		return false
	}
	m.steppedAt = now
	ctx, cancel := context.WithTimeout(ctx, mergeTimeout)
	defer cancel()
	offer, err := m.shard.Offer(ctx, plan)
	if err != nil {
		return false
	}
	answer, err := m.send(ctx, m.news(offer, plan))
	if err != nil {
		return false
	}
	clear(m.confirmed)
	for _, group := range offer.Groups {
		m.confirmed[group.Id] = group
	}
	isEmpty, err := m.shard.Merged(ctx, plan, offer, answer)
	return err == nil && isEmpty && plan.IsFinal
}

func (m *merger) plan(now time.Time) (plan shard.OfferPlan, isDue bool) {
	plan = shard.OfferPlan{Evacuation: shard.EvacuateSilent, DropsCalls: m.dropsCalls, IsFinal: m.target.isReplicated}
	waited := now.Sub(m.since)
	switch {
	case m.target.majority.IsValid():
		// Some radios may reach only this node. So its calls stay up, and each radio is let go once it is in the majority's call.
		plan = shard.OfferPlan{DropsCalls: m.dropsCalls, NamesCalls: !m.dropsCalls}
		if now.Sub(m.changedAt) >= passedWait {
			plan.Evacuation = shard.EvacuateIdle
		}
		return plan, now.Sub(m.steppedAt) >= passInterval
	case plan.IsFinal && m.directory.IsOverlaid() && waited < overlayWait:
		plan.Evacuation, plan.IsFinal = shard.EvacuateNothing, false // Only the emergencies go ahead.
	case waited >= speechWait || m.dropsCalls:
		plan.Evacuation = shard.EvacuateAll
	}
	return plan, m.target != mergeTarget{}
}

// news leaves out the groups that the target has as they are. A call that stays up is named each time, to learn who has moved.
func (m *merger) news(offer *model.Merge, plan shard.OfferPlan) *model.Merge {
	news := &model.Merge{Host: offer.Host, Isolation: offer.Isolation, FormerCalls: offer.FormerCalls, Audit: offer.Audit}
	if plan.IsFinal {
		news.PrivateEmergencies, news.Messages = offer.PrivateEmergencies, offer.Messages
	}
	for _, group := range offer.Groups {
		isChanged := !group.EqualVT(m.confirmed[group.Id])
		if isChanged {
			m.changedAt = time.Now()
		}
		if isChanged || plan.NamesCalls && !group.Evacuated && group.Call != nil {
			news.Groups = append(news.Groups, group)
		}
	}
	return news
}

func (m *merger) send(ctx context.Context, news *model.Merge) (*model.Merged, error) {
	if len(news.Groups)+len(news.FormerCalls)+len(news.PrivateEmergencies)+len(news.Audit) == 0 {
		return nil, nil
	}
	if m.target.majority.IsValid() {
		return m.pass(news)
	}
	report, err := m.askShardOrHost(ctx, &model.Query{Shard: uint32(m.id), Merge: news}, m.target.host)
	return report.GetMerged(), err
}

// pass sends each group in a datagram of its own. One that fails holds up no other.
func (m *merger) pass(news *model.Merge) (all *model.Merged, err error) {
	var parts []*model.Merge
	for _, group := range news.Groups {
		parts = append(parts, &model.Merge{Groups: []*model.GroupMerge{shortened(group)}})
	}
	for _, e := range news.FormerCalls {
		parts = append(parts, &model.Merge{FormerCalls: []*model.FormerCallEmergency{e}})
	}
	all = &model.Merged{}
	for _, part := range parts {
		merged := m.askNeighbor(m.target.majority, &model.NeighborQuery{Shard: uint32(m.id), Merge: part}).GetMerged()
		if merged == nil {
			err = errNotPassed
		}
		all.Calls = append(all.Calls, merged.GetCalls()...)
	}
	return all, err
}

// shortened keeps every press. The callers that it leaves out get their turn when others have moved.
func shortened(group *model.GroupMerge) *model.GroupMerge {
	group = group.CloneVT()
	callers := 0
	group.Members = slices.DeleteFunc(group.Members, func(m *model.Member) bool {
		if len(m.Presses) == 0 {
			callers++
		}
		return len(m.Presses) == 0 && callers > maxPassedCallers
	})
	if group.SizeVT() > maxPassedBytes {
		for _, m := range group.Members {
			m.Location = nil
		}
	}
	return group
}
