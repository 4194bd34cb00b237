package media

import (
	"testing"

	"github.com/stretchr/testify/require"
)

func TestAGuestHasItsOwnLegsAndEventsOnTheBlocksPorts(t *testing.T) {
	r := newRig(t, relayHost, false, nil)
	guest := r.relay.NewGuest(0)
	talker, listener := r.radio(2, radioHost), r.radio(4, radioHost)
	r.Apply(Plan{Legs: []Leg{talker.Leg, listener.Leg}, Talkers: []Talker{{Call: 1, Leg: 2}}})
	guestTalker, guestListener := r.radio(3, radioHost), r.radio(5, radioHost)
	for _, c := range []*radio{guestTalker, guestListener} {
		c.Call, c.Lane = 2, 0 // Its first lane is the block's last.
	}
	port, err := guest.Open(0)
	require.NoError(t, err)
	require.EqualValues(t, guestTalker.audio.relay.Port(), port)
	guest.Apply(Plan{Reset: true, Legs: []Leg{guestTalker.Leg, guestListener.Leg}, Talkers: []Talker{{Call: 2, Leg: 3}}})
	r.settle()

	talker.audio.send(speech(codec, "ours"))
	listener.audio.expect(speech(codec, "ours"))
	require.EqualValues(t, 2, r.event().Leg)
	r.Apply(Plan{Reset: true})
	guestTalker.audio.send(speech(codec, "theirs"))
	guestListener.audio.expect(speech(codec, "theirs"))
	require.EqualValues(t, 3, (<-guest.Events()).Leg)
	require.Empty(t, r.Events())
}
