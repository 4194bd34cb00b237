package shard

import (
	"net/netip"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"holdfast/internal/call"
	"holdfast/internal/machine/journal"
	"holdfast/internal/model"
)

var innerTrunk = &model.Flow{Inner: true}

func allocatorOf(lanes int) *portAllocator {
	ports := portRange{address: netip.MustParseAddr("192.0.2.1"), lanes: lanes}
	return newPortAllocator(&journal.Journal{}, &simNode{}, ports, &journal.Records{})
}

// legAt is the one leg of a call, whose SDP names the address.
func legAt(leg uint64, host string, port uint32) call.AddMediaLeg {
	return call.AddMediaLeg{Leg: leg, Session: leg, Media: &model.Media{Audio: &model.Audio{Address: host, Port: port, Ssrc: 1}}}
}

// offerOn invites another relay. A leg's ID chooses among the odd lanes.
func offerOn(t *testing.T, a *portAllocator, lane, serial uint32) (leg uint64) {
	leg = uint64(serial)*uint64(a.available.lanes) + uint64(lane)
	require.True(t, a.reserve(leg, leg, &model.Binding{Flow: innerTrunk}))
	require.Equal(t, lane, a.legs[leg].Lane)
	return leg
}

func TestATrunkKeepsTheLaneOfItsOfferThoughABetterOneHasComeFree(t *testing.T) {
	a := allocatorOf(4)
	// Radios behind NAT take every lane, so the offer has to share with one of them.
	radios := map[uint32]uint64{}
	for leg := uint64(100); leg < 104; leg++ {
		require.True(t, a.assign(legAt(leg, "10.0.0.1", uint32(4*leg)), &model.Flow{Remote: "198.51.100.1:5060"}))
		radios[a.legs[leg].Lane] = leg
	}
	require.Len(t, radios, 4)
	offer := offerOn(t, a, 1, 1)
	a.release(radios[3])

	require.True(t, a.assign(legAt(offer, "192.0.2.2", 20000), innerTrunk))
	assert.EqualValues(t, 1, a.legs[offer].Lane)
}

func TestATrunkThatMustMoveAvoidsTheLaneOfAnUnansweredOffer(t *testing.T) {
	a := allocatorOf(8)
	ending, moving := offerOn(t, a, 1, 1), offerOn(t, a, 1, 2)
	offerOn(t, a, 3, 3)
	require.True(t, a.assign(legAt(ending, "192.0.2.2", 20000), innerTrunk))

	// The other relay has ended the first call, and gives its port to the second before its BYE has arrived.
	require.True(t, a.assign(legAt(moving, "192.0.2.2", 20000), innerTrunk))
	assert.EqualValues(t, 5, a.legs[moving].Lane)
}

func TestAPairOfLanesGoesToNoOtherCallUntilTheOtherRelayKnowsOfTheEnd(t *testing.T) {
	a := allocatorOf(8)
	answerTo := func(leg uint64) (lane uint32) {
		require.True(t, a.assign(legAt(leg, "192.0.2.2", 20004), innerTrunk))
		return a.legs[leg].Lane
	}
	first := answerTo(1)
	a.releaseBeforePeer(1)
	assert.NotEqual(t, first, answerTo(2))
	a.forget(1)
	assert.Equal(t, first, answerTo(3))
}
