package shard

import (
	"context"
	"slices"

	"holdfast/internal/call"
	"holdfast/internal/model"
)

// A node whose term has ended for lack of a quorum keeps its calls' voice and floors going (handover.go). Its core can
// commit nothing and send no SIP, and of all its state only the floors outlive it. So it may be stepped freely.

// maxFormerRequests bounds those that wait. One that finds no room costs its sender only the floor of the former call.
const maxFormerRequests = 64

// RaiseInFormerCall gives the sender of a request for distress its rank on the floor of a call that this node keeps up. It never blocks.
func (s *Shard) RaiseInFormerCall(req *model.Message) {
	if !s.keepsFormerCalls.Load() {
		return
	}
	select {
	case s.formerRequests <- func(c *core, now int64) { c.raiseWithoutCommit(req, now) }:
	default:
	}
}

// raiseWithoutCommit runs the ordinary procedures, and lets only their effects on the floor and the relay out.
func (c *core) raiseWithoutCommit(req *model.Message, now int64) {
	if c.dialogs.Peer(req) == "" {
		return
	}
	c.noteFormerCalls()
	c.uncommittedMedia = append(c.uncommittedMedia, c.batch.media...)
	c.batch = &batch{media: c.takeUncommitted(req.Leg)}
	c.receive(&model.ForwardedMessage{Message: req, DirectoryChecked: true}, now)
	b := c.batch
	c.batch = &batch{}
	c.release(&batch{media: b.media}, now)
}

// takeUncommitted returns what a leg's requests were to change on its floor when the term ended. A leader learns
// late that its quorum is gone, and a request that it has taken meanwhile now counts as a retransmission.
func (c *core) takeUncommitted(leg uint64) (taken []mediaChange) {
	var session uint64
	for _, change := range c.uncommittedMedia {
		if added, ok := change.effect.(call.AddMediaLeg); ok && added.Leg == leg {
			session = added.Session
		}
	}
	c.uncommittedMedia = slices.DeleteFunc(c.uncommittedMedia, func(change mediaChange) bool {
		added, isLeg := change.effect.(call.AddMediaLeg)
		rules, isRules := change.effect.(call.SetFloorRules)
		isTaken := isLeg && added.Leg == leg || isRules && rules.Session == session
		if isTaken {
			taken = append(taken, change)
		}
		return isTaken
	})
	return taken
}

// FormerCalls describes the calls that this node keeps up, and the emergencies of the private ones. An isolated shard has those of groups.
func (s *Shard) FormerCalls(ctx context.Context) (*model.Report, error) {
	if !s.keepsFormerCalls.Load() {
		return &model.Report{}, nil
	}
	reports := make(chan *model.Report, 1)
	ask := func(c *core, _ int64) { reports <- c.reportFormerCalls() }
	for requests := s.formerRequests; ; {
		select {
		case requests <- ask:
			requests = nil
		case report := <-reports:
			return report, nil
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
}

func (c *core) reportFormerCalls() *model.Report {
	c.noteFormerCalls()
	r := c.formerCalls.CloneVT()
	for _, s := range r.Sessions {
		s.Talker, s.Node = c.floors.Talker(s.Id), c.env.Self()
	}
	return r
}

// noteFormerCalls keeps them as they were when the term ended. What is raised later is for an isolated shard to report, and to cancel.
func (c *core) noteFormerCalls() {
	if c.formerCalls != nil {
		return
	}
	c.formerCalls = &model.Report{Sessions: c.calls.Sessions()}
	for _, e := range c.calls.EmergenciesHeardBy(c.ports.canHear) {
		if e.Group == "" {
			c.formerCalls.Emergencies = append(c.formerCalls.Emergencies, e)
		}
	}
}
