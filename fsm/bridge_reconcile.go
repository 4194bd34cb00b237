package fsm

import (
	"cmp"

	"holdfast/fsm/internal/negotiate"
	"holdfast/fsm/internal/progress"
	"holdfast/internal/call"
	"holdfast/internal/model"
)

// Sending each leg of a bridge what it has not confirmed yet.

// progress returns what the client has confirmed of the controlling function's updates.
func (b *bridge) progress() progress.Progress {
	view := progress.Progress{Acked: &b.Acked.Version}
	if b.InFlight != nil {
		view.InFlight = &b.InFlight.Version
	}
	return view
}

func (l controllingLeg) reconcile(stale bool) {
	switch bridged := l.Call; {
	case bridged.Modification != nil:
		bridged.Modifying = true
		content := bridged.Modification.CloneVT()
		content.Priority = grantedLevel(bridged.Level, content.Body.Info, &model.Message{}).Enum()
		l.calls.emit(call.Reinvite{Leg: bridged.Controlling.Id, Content: content})
		l.store()
	case stale:
		content := onlySDP(negotiate.AsOffer(l.controllingMedia()))
		content.Priority = bridged.Level.Enum()
		l.calls.emit(call.Reinvite{Leg: bridged.Controlling.Id, Content: content})
	}
}

func (l clientLeg) reconcile(stale bool) {
	b := l.bridge
	bridged, wanted := b.Call, b.Acked
	// An update waits until the client has acknowledged the Connect, or it would not know which call is meant.
	// It also waits for a promised INFO, so that one re-INVITE says it all.
	ready := bridged == nil || bridged.Controlling.Joined && b.CallControl == nil && bridged.InfoDeadline == 0
	if ready {
		wanted = &model.SyncState{Version: b.Version, Priority: bridged.GetLevel()}
	}
	// The dialog is free, so a re-INVITE that is still in flight has gone unconfirmed. The client may have taken its priority all the same.
	inDoubt := b.InFlight != nil
	switch {
	case stale || b.Outdated || !b.Plain && (inDoubt || !b.Acked.EqualVT(wanted)):
		content := onlySDP(negotiate.AsOffer(b.clientMedia()))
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
		b.calls.emit(call.Reinvite{Leg: b.Client.Id, Content: content})
	case bridged.GetFollowUp() == nil || !ready:
		return
	case b.Plain, levelOf(bridged.FollowUp) != model.Normal && levelOf(bridged.FollowUp) != bridged.Level:
		bridged.FollowUp = nil // It would bring back what was cancelled since.
	default:
		bridged.FollowingUp = true
		b.calls.emit(call.Inform{Leg: b.Client.Id, Content: &model.Content{Body: &model.Body{Info: bridged.FollowUp}}})
	}
	b.store()
}

// callInfo names the call and its condition, with the update that the client has yet to confirm.
func (b *bridge) callInfo() *model.Info {
	info, about := cmp.Or(b.Call.PendingUpdate.GetInfo(), &model.Info{}).CloneVT(), b.Call.About
	info.SessionType, info.RequestUri, info.CallingGroup = about.SessionType, b.User, about.CallingGroup
	return indicate(info, b.Call.Level, model.True)
}

func (b *bridge) clientConfirmed() {
	switch bridged := b.Call; {
	case bridged.GetFollowingUp():
		bridged.FollowUp, bridged.FollowingUp = nil, false
	case b.InFlight != nil:
		b.progress().Confirm(false, b.calls.now)
		b.Acked.Priority, b.InFlight = b.InFlight.Priority, nil
		if bridged != nil && !b.progress().Lacks(b.Version) {
			bridged.PendingUpdate = nil
		}
	}
	if !b.Moved {
		return
	}
	b.Moved = false
	if b.CallControl != nil { // Its Acknowledge went to the old address.
		b.startCallControl(b.CallControl)
	}
	b.addMediaLeg(b.Client, true)
}
