package floorcontrol

import (
	"testing"

	"github.com/stretchr/testify/require"

	"holdfast/fsm/internal/negotiate"
	"holdfast/internal/call"
	"holdfast/internal/codec/floormsg"
	"holdfast/internal/machine/journal"
	"holdfast/internal/model"
)

// talkOnce has a leg of a call of two take the floor and give it back. It returns the leg's Floor Granted, and the other's Floor Taken.
func talkOnce(f *Floors, leg uint64, inHeader uint32) (granted, taken floormsg.Message) {
	f.Drain()
	f.Receive(leg, &floormsg.Message{Type: floormsg.Request, SSRC: inHeader}, 1)
	f.Receive(leg, &floormsg.Message{Type: floormsg.Release, SSRC: inHeader}, 1)
	messages := f.Drain().Messages
	return messages[0].Message, messages[1].Message
}

// twoWithoutSSRCs returns a call of the legs 1 and 2. The second is anonymous.
func twoWithoutSSRCs() *Floors {
	media := &model.Media{Floor: &model.FloorChannel{FloorSsrc: 77}}
	return New(&journal.Journal{}, 1, nil, []call.AddMediaLeg{
		{Leg: 1, Session: 1, User: "ann", Media: media},
		{Leg: 2, Session: 1, User: "bob", Media: media, Anonymous: true},
	}, 1)
}

func TestEachTalkerIsGrantedItsOwnSSRC(t *testing.T) {
	for _, inHeader := range []uint32{negotiate.ServerSSRC(1), 0, 555} {
		f := twoWithoutSSRCs()
		first, taken := talkOnce(f, 1, inHeader)
		second, _ := talkOnce(f, 2, inHeader)
		again, _ := talkOnce(f, 1, inHeader)

		require.NotContains(t, []uint32{0, negotiate.ServerSSRC(1)}, first.TalkerSSRC)
		require.NotContains(t, []uint32{0, negotiate.ServerSSRC(1), first.TalkerSSRC}, second.TalkerSSRC)
		require.Equal(t, first.TalkerSSRC, taken.TalkerSSRC)
		require.Equal(t, first.TalkerSSRC, again.TalkerSSRC)
		require.Equal(t, inHeader == 555, first.TalkerSSRC == inHeader, "a client's own is kept")
	}
}

func TestFloorTakenDoesNotNameAnAnonymousTalker(t *testing.T) {
	f := twoWithoutSSRCs()
	_, named := talkOnce(f, 1, 5)
	require.Equal(t, "ann", named.GrantedParty)
	_, unnamed := talkOnce(f, 2, 6)
	require.Equal(t, floormsg.Taken, unnamed.Type)
	require.Zero(t, unnamed.Has&floormsg.HasGrantedParty)
	require.Empty(t, unnamed.GrantedParty)
}
