package shard

import (
	"context"

	"holdfast/internal/call"
	"holdfast/internal/machine/journal"
	"holdfast/internal/machine/timers"
	"holdfast/internal/model"
	"holdfast/sip"
)

// apply gives each effect of the call procedures to whoever carries it out.
func (c *core) apply(effects []call.Effect) {
	// Ports come first: the SDP of the other effects names them.
	var unplaced, uninvited []uint64
	for _, effect := range effects {
		if added, ok := effect.(call.AddMediaLeg); ok && !c.ports.assign(added, c.dialogs.Flow(added.Leg)) {
			c.dialogs.Apply(noPorts(added.Leg), c.now)
			unplaced = append(unplaced, added.Leg)
		}
	}
	for _, effect := range effects {
		switch e := effect.(type) {
		case call.Invite:
			if e.Content.Body.Media != nil && !c.ports.reserve(e.Leg, e.Content.Session, sip.Destination(c.env, e)) {
				uninvited = append(uninvited, e.Leg)
				continue
			}
			c.fillInPorts(e.Leg, e.Content)
		case call.Accept:
			c.fillInPorts(e.Leg, e.Content)
		case call.Reinvite:
			c.fillInPorts(e.Leg, e.Content)
		case call.Refuse:
			c.noteRefusal(e)
		case call.RecordRejected:
			c.noteRefused(e.User, e.Group, e.Group, e.Cause, !e.Ordinary)
		case call.Reconcile:
			c.reconcileQueue(e.Urgent).Add(e.Leg)
		case call.Affiliate:
			c.affiliate(&model.PendingAffiliation{User: e.User, Group: e.Group})
		case call.SetPreestablished:
			c.write(func(ctx context.Context) error { return c.env.SetPreestablished(ctx, e.User, e.Preestablished) })
		case call.SetGroupCall:
			c.setGroupCall(e)
		case call.Regroup:
			c.batch.regroupings, c.batch.urgent = append(c.batch.regroupings, e), true
		case call.CarryOver:
			c.batch.carries, c.batch.urgent = append(c.batch.carries, e), true
		case call.Locate:
			location := map[string]*model.Location{e.User: {Position: e.At, At: c.env.wall()}}
			c.write(func(ctx context.Context) error { return c.env.PutLocations(ctx, location) })
		case call.AddMediaLeg, call.RemoveMediaLeg, call.DiscardEarlyMedia, call.SetFloorRules, call.SendCallControl, call.PressKey:
			c.queueMediaChange(effect)
		}
		c.dialogs.Apply(effect, c.now)
	}
	for _, leg := range unplaced {
		c.evict(leg)
	}
	for _, leg := range uninvited {
		c.step(call.Failed{Leg: leg, Response: &model.Message{Status: 503}})
		c.step(call.Closed{Leg: leg})
	}
}

// directoryWrite is a change to the directory, which is made after the commit of its batch.
type directoryWrite struct {
	do func(context.Context) error
	// pending, if set, is a record that reminds the next leader of the write. It is deleted once the write is done.
	pending journal.Record
}

func (c *core) write(do func(context.Context) error) {
	c.batch.writes = append(c.batch.writes, directoryWrite{do: do})
}

// affiliate stores an implicit affiliation in the commit that promises it. No transaction spans a shard
// and the directory, so without that record, a leader that died between the two would lose the affiliation.
func (c *core) affiliate(a *model.PendingAffiliation) {
	c.journal.Put(a)
	do := func(ctx context.Context) error { return c.env.Affiliate(ctx, a.User, a.Group) }
	c.batch.writes = append(c.batch.writes, directoryWrite{do: do, pending: a})
}

func noPorts(leg uint64) call.Refuse {
	return call.Refuse{Leg: leg, Status: 503, Content: &model.Content{Warnings: []*model.Warning{{Code: 399, Text: "no media port is free"}}}}
}

// evict ends a leg that can have no ports.
func (c *core) evict(leg uint64) {
	c.dialogs.Apply(call.Release{Leg: leg}, c.now)
	c.step(call.Ended{Leg: leg})
}

func (c *core) reconcileQueue(urgent bool) *timers.Backlog[uint64] {
	if urgent {
		return &c.urgent
	}
	return &c.ordinary
}

// fillInPorts writes the leg's ports into our SDP.
func (c *core) fillInPorts(leg uint64, content *model.Content) {
	sdp, rtp := content.GetBody().GetMedia(), c.ports.address(leg)
	if sdp == nil {
		return
	}
	sdp.Audio.Address, sdp.Audio.Port = rtp.Addr().String(), uint32(rtp.Port())
	if sdp.Floor != nil {
		sdp.Floor.Address, sdp.Floor.Port = sdp.Audio.Address, sdp.Audio.Port+floorOffset
	}
}
