package fsm

import (
	"testing"

	"github.com/stretchr/testify/require"

	"holdfast/internal/call"
	"holdfast/internal/model"
)

func TestASubscriberFollowsTheSettingsOfItsDevices(t *testing.T) {
	s := newStage(t)
	subscribe := func(about string) {
		leg := s.NewID(0)
		s.users[leg] = id("ann")
		body := &model.Body{Info: &model.Info{RequestUri: about}}
		req := &model.Message{Method: "SUBSCRIBE", User: id("ann"), Event: "poc-settings;id=1", Body: body}
		s.step(call.Requested{Leg: leg, Request: req})
	}
	document := func() string { return string(last[call.Notify](s).Content.Body.Others[0].Content) }
	require.Equal(t, "ann 403/100", s.after(func() { subscribe(id("bob")) }))

	s.after(func() { subscribe(id("ann")) })
	require.Equal(t, "ann 200", s.said[0])
	require.Contains(t, document(), `<entity id="sip:ann@x"></entity></poc-settings>`)
	s.effects = nil
	s.carryOut(s.calls.UserChanged(id("ann"), s.now))
	require.Zero(t, last[call.Notify](s), "nothing has changed")

	s.play("ann has tablet; ann registers")
	require.Contains(t, document(), `<entity id="tablet">`)
}
