package fsm

import (
	"testing"

	"github.com/stretchr/testify/require"

	"holdfast/internal/model"
)

// After a takeover, the controlling function's re-INVITE can come between its 200 with warning 149 and the INFO.
func TestARefusedAlertIsNotTakenForTheEndOfAnothers(t *testing.T) {
	s := newStage(t)
	s.takeOver()
	b := &bridge{calls: s.calls, Bridge: &model.Bridge{User: id("eve"), Client: &model.BridgeLeg{}, Call: &model.BridgedCall{InfoDeadline: 1}}}
	bobs := &model.Info{CallingUser: id("bob"), Emergency: model.True, Alert: model.True}
	b.addUpdate(&model.Body{Info: bobs})
	b.controllingInformed(&model.Info{Emergency: model.True, Alert: model.False})

	require.True(t, b.Call.PendingUpdate.Info.EqualVT(&model.Info{CallingUser: id("eve"), Emergency: model.True, Alert: model.False}))
	require.True(t, b.Call.FollowUp.EqualVT(bobs))
}
