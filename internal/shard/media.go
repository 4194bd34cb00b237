package shard

import (
	"slices"

	"holdfast/fsm"
	"holdfast/internal/call"
	"holdfast/internal/codec/floormsg"
	"holdfast/internal/machine/journal"
	"holdfast/internal/model"
	"holdfast/media"
)

// The floor and the relay. They hear of a call's changes only once those are
// committed; what they do themselves waits for nothing, and is written behind.

// mediaChange is an effect on the floor or the relay, and for AddMediaLeg the leg as the relay will have it.
type mediaChange struct {
	effect call.Effect
	leg    media.Leg
}

func (c *core) queueMediaChange(effect call.Effect) {
	change := mediaChange{effect: effect}
	switch e := effect.(type) {
	case call.AddMediaLeg:
		if c.ports.legs[e.Leg] == nil {
			return
		}
		change.leg = c.relayLeg(e)
	case call.RemoveMediaLeg:
		if c.dialogs.PeerMayBeInCall(e.Leg) {
			c.ports.releaseBeforePeer(e.Leg)
		} else {
			c.ports.release(e.Leg)
		}
	case call.PressKey:
		c.batch.commitSoon = true
	}
	c.batch.media = append(c.batch.media, change)
}

// applyMediaChanges applies committed changes, and returns the floor messages that they cause.
func (c *core) applyMediaChanges(changes []mediaChange) []media.Datagram {
	for _, change := range changes {
		switch e := change.effect.(type) {
		case call.AddMediaLeg:
			c.relay.Apply(media.Plan{Legs: []media.Leg{c.relayed(e, change.leg)}})
			c.applyTracks(c.tracksOfCall(e.Session, e.Rules.Level))
		case call.RemoveMediaLeg:
			c.relay.Apply(media.Plan{Gone: []uint64{e.Leg}})
			c.forgetLeg(e.Leg)
		case call.DiscardEarlyMedia: // The AddMediaLeg that follows puts it back.
			c.relay.Apply(media.Plan{Gone: []uint64{e.Leg}})
			c.forgetLeg(e.Leg)
		case call.SetFloorRules:
			c.relay.Apply(media.Plan{Emergencies: []media.Emergency{{Call: e.Session, Stands: e.Rules.Level != model.Normal}}})
			c.applyTracks(c.tracksOfCall(e.Session, e.Rules.Level))
		case call.PressKey: // The relay takes it for a duplex call, and the floor for any other.
			c.relay.Apply(media.Plan{Digits: []media.KeyPress{{Leg: e.Leg, Digit: e.Digit}}})
			c.floors.Digit(e.Leg, e.Digit, c.now)
		}
		c.floors.Apply(change.effect, c.now)
	}
	plan := c.planOf(c.floors.Drain())
	if len(plan.Talkers) > 0 {
		c.batch.commitSoon = true
		c.relay.Apply(media.Plan{Talkers: plan.Talkers, Tracks: plan.Tracks})
	}
	return plan.Floor
}

// resumeMedia gives the relay and the floors the calls of a new term, and returns the legs that got no ports.
func (c *core) resumeMedia(addedLegs []call.AddMediaLeg, floors []*model.Floor) (unplaced []uint64) {
	var legs []media.Leg
	addedLegs = slices.DeleteFunc(addedLegs, func(added call.AddMediaLeg) bool {
		if !c.ports.assign(added, c.dialogs.Flow(added.Leg)) {
			unplaced = append(unplaced, added.Leg)
			return true
		}
		legs = append(legs, c.relayed(added, c.relayLeg(added)))
		return false
	})
	c.floors = fsm.NewFloors(c.journal, c.term, floors, addedLegs, c.now)
	plan := c.planOf(c.floors.Drain())
	plan.Reset, plan.Legs = true, legs
	for _, added := range addedLegs {
		plan.Tracks = append(plan.Tracks, c.tracksOfCall(added.Session, added.Rules.Level)...)
	}
	c.applyWithFloor(plan)
	return unplaced
}

// latestFloors prefers the floors that this node kept running without a quorum, unless another leader has written since.
func latestFloors(records *journal.Records, previous *core) []*model.Floor {
	stored := records.Floors
	if previous == nil {
		return stored
	}
	live := map[uint64]*model.Floor{}
	for _, f := range previous.floors.Records() {
		live[f.Session] = f
	}
	for _, s := range records.Sessions {
		if f := live[s.Id]; f != nil { // It may have served an implicit request that was never committed, whose number is still to be used.
			f.Served = min(f.Served, s.ImplicitRequests)
		}
	}
	for i, f := range stored {
		if ours := live[f.Session]; ours != nil && ours.Term >= f.Term {
			stored[i] = ours
		}
	}
	return stored
}

// onMediaEvent takes in an event of the relay.
func (c *core) onMediaEvent(e *media.Event, now int64) {
	c.now = now
	switch e.Kind {
	case media.FloorMessage:
		if c.tracesFloors() {
			c.traceFloor(e.Leg, e.Message.Append(nil), false)
		}
		if m := &e.Message; m.Call != nil {
			if m.Type == floormsg.Acknowledge {
				c.step(call.Acknowledged{Leg: e.Leg, Reason: m.Call.Reason})
				c.pump()
				c.batch.urgent = c.batch.urgent || c.batch.messages > 0
			}
			return
		}
		if c.grantsNoFloor && e.Message.Type == floormsg.Request {
			return
		}
		if e.Message.Type == floormsg.RevokeRequest && c.refusesRevoke(e.Leg) {
			break
		}
		c.access.requested(e)
		c.floors.Receive(e.Leg, &e.Message, now)
	case media.Voice:
		c.floors.Voice(e.Leg, e.SSRC, now)
	case media.Digit:
		if !c.grantsNoFloor {
			c.floors.Digit(e.Leg, e.Digit, now)
		}
	case media.CaughtUp:
		c.floors.CaughtUp(e.Leg, now)
	case media.Latched:
		if r := c.legs[e.Leg]; r != nil {
			r.latchedAudio, r.latchedFloor = e.Audio, e.Floor
		}
		if c.ports.latch(e.Leg, e.Audio, e.Floor) {
			c.floors.Latched(e.Leg, now)
		}
	case media.Alive:
		if e.Audio.IsValid() {
			c.ports.markHeard(e.Leg)
		}
		c.dialogs.MediaHeard(e.Leg, now)
		c.pump()
	case media.Crowded:
		if c.ports.separate(e.Leg) {
			c.apply(c.calls.RenewMedia(e.Leg, now))
			c.pump()
		}
	}
	c.flushFloor()
}

// tickFloors runs the floor timers that are due, and returns the sessions that have been silent for their hang time.
func (c *core) tickFloors(now int64) (inactive []uint64) {
	c.now = now
	for c.floors.Tick(now) {
		inactive = append(inactive, c.flushFloor()...)
	}
	return inactive
}

// endInactive ends the sessions that tickFloors returned.
func (c *core) endInactive(inactive []uint64) {
	for _, session := range inactive {
		c.step(call.Inactive{Session: session})
		c.pump()
	}
}

func (c *core) flushFloor() (inactive []uint64) {
	out := c.floors.Drain()
	c.batch.commitSoon = c.batch.commitSoon || len(out.Talkers) > 0
	if len(out.Talkers)+len(out.Messages) > 0 {
		c.applyWithFloor(c.planOf(out))
	}
	c.access.answered(out.Messages)
	return out.Inactive
}

func (c *core) planOf(out fsm.FloorOutput) (plan media.Plan) {
	for _, t := range out.Talkers {
		plan.Talkers = append(plan.Talkers, media.Talker{Call: t.Session, Leg: t.Leg})
	}
	plan.Tracks = c.tracksOfTalkers(plan.Talkers)
	const usualSize = 80
	plan.Floor = make([]media.Datagram, len(out.Messages))
	buffer := make([]byte, 0, usualSize*len(out.Messages))
	for i := range out.Messages {
		start := len(buffer)
		buffer = out.Messages[i].Append(buffer)
		plan.Floor[i] = media.Datagram{Leg: out.Messages[i].Leg, Data: buffer[start:]}
	}
	return plan
}
