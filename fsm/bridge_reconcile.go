package fsm

import (
	"cmp"

	"holdfast/internal/call"
	"holdfast/internal/model"
)

// Reconciling the two legs of a bridge, as reconcile.go does a participant's.

func (c *Calls) reconcileBridge(b *bridge, leg uint64, stale bool) {
	switch bridged := b.Call; {
	case leg == b.Client.Id:
		c.reconcileClient(b, stale)
	case bridged.Modification != nil:
		bridged.Modifying = true
		content := bridged.Modification.CloneVT()
		content.Priority = grantedLevel(bridged.Level, content.Body.Info, &model.Message{}).Enum()
		c.emit(call.Reinvite{Leg: leg, Content: content})
		c.store(b)
	case stale:
		c.emit(call.Reinvite{Leg: leg, Content: &model.Content{Body: &model.Body{Media: b.farMedia()}, Priority: bridged.Level.Enum()}})
	}
}

func (c *Calls) reconcileClient(b *bridge, stale bool) {
	bridged, wanted := b.Call, b.Told
	// The client must know which call is meant, and a confirmation must be whole.
	ready := bridged == nil || bridged.Far.Joined && b.Signal == nil && bridged.InfoDeadline == 0
	if ready {
		wanted = &model.Awareness{Version: b.Version, Priority: bridged.GetLevel()}
	}
	switch {
	case stale || b.Outdated || !b.Plain && !b.Told.EqualVT(wanted):
		content := onlySDP(c.clientMedia(b))
		if !b.Plain {
			content.Priority = wanted.Priority.Enum()
		}
		if !b.Plain && bridged != nil && ready {
			content.Body.Info, content.Body.Others = b.callInfo(), bridged.News.GetOthers()
		}
		if b.Telling, b.Moved, b.Outdated = wanted.CloneVT(), b.Moved || stale, false; bridged != nil {
			bridged.FollowingUp = false
		}
		c.emit(call.Reinvite{Leg: b.Client.Id, Content: content})
	case bridged.GetFollowUp() == nil || !ready:
		return
	case b.Plain, levelOf(bridged.FollowUp) != model.Normal && levelOf(bridged.FollowUp) != bridged.Level:
		bridged.FollowUp = nil // It would bring back what was cancelled since.
	default:
		bridged.FollowingUp = true
		c.emit(call.Inform{Leg: b.Client.Id, Content: &model.Content{Body: &model.Body{Info: bridged.FollowUp}}})
	}
	c.store(b)
}

// callInfo names the call and its condition, with the news.
func (b *bridge) callInfo() *model.Info {
	info, about := cmp.Or(b.Call.News.GetInfo(), &model.Info{}).CloneVT(), b.Call.About
	info.SessionType, info.RequestUri, info.CallingGroup = about.SessionType, b.User, about.CallingGroup
	return indicate(info, b.Call.Level, model.True)
}

func (c *Calls) clientConfirmed(b *bridge) {
	switch bridged := b.Call; {
	case bridged.GetFollowingUp():
		bridged.FollowUp, bridged.FollowingUp = nil, false
	case b.Telling != nil:
		if b.Told, b.Telling = b.Telling, nil; bridged != nil && b.Told.Version == b.Version {
			bridged.News = nil
		}
	}
	if !b.Moved {
		return
	}
	b.Moved = false
	if b.Signal != nil { // Its Acknowledge went to the old address.
		c.signal(b, b.Signal)
	}
	c.seatBridged(b, b.Client, true)
}
