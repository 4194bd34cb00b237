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
		c.emit(call.Reinvite{Leg: leg, Content: &model.Content{Body: &model.Body{Media: b.controllingMedia()}, Priority: bridged.Level.Enum()}})
	}
}

func (c *Calls) reconcileClient(b *bridge, stale bool) {
	bridged, wanted := b.Call, b.Acked
	// The client must know which call is meant, and a confirmation must be whole.
	ready := bridged == nil || bridged.Controlling.Joined && b.CallControl == nil && bridged.InfoDeadline == 0
	if ready {
		wanted = &model.SyncState{Version: b.Version, Priority: bridged.GetLevel()}
	}
	switch {
	case stale || b.Outdated || !b.Plain && !b.Acked.EqualVT(wanted):
		content := onlySDP(c.clientMedia(b))
		if !b.Plain {
			content.Priority = wanted.Priority.Enum()
		}
		if !b.Plain && bridged != nil && ready {
			content.Body.Info, content.Body.Others = b.callInfo(), bridged.PendingUpdate.GetOthers()
		}
		b.InFlight, b.Moved, b.Outdated = wanted.CloneVT(), b.Moved || stale, false
		if bridged != nil {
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
	info, about := cmp.Or(b.Call.PendingUpdate.GetInfo(), &model.Info{}).CloneVT(), b.Call.About
	info.SessionType, info.RequestUri, info.CallingGroup = about.SessionType, b.User, about.CallingGroup
	return indicate(info, b.Call.Level, model.True)
}

func (c *Calls) clientConfirmed(b *bridge) {
	switch bridged := b.Call; {
	case bridged.GetFollowingUp():
		bridged.FollowUp, bridged.FollowingUp = nil, false
	case b.InFlight != nil:
		b.Acked, b.InFlight = b.InFlight, nil
		if bridged != nil && b.Acked.Version == b.Version {
			bridged.PendingUpdate = nil
		}
	}
	if !b.Moved {
		return
	}
	b.Moved = false
	if b.CallControl != nil { // Its Acknowledge went to the old address.
		c.startCallControl(b, b.CallControl)
	}
	c.addBridgedMediaLeg(b, b.Client, true)
}
