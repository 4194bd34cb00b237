package e2e

import (
	"net/netip"
	"testing"

	"github.com/stretchr/testify/assert"

	"holdfast/internal/client/radio"
	"holdfast/internal/model"
	"holdfast/internal/testbed"
)

func TestCallsOverIPv6OutliveTheirNode(t *testing.T) {
	if !isolated(t) {
		return
	}
	l := newLAN(t, "six", "2001:db8::", "/64 nodad")
	tc := start(t, 3, func(c *testbed.Config) { c.Hosts = l.hosts })
	six := func(c *radio.Config) { c.Address = netip.MustParseAddr("2001:db8::100") }
	legs := tc.joinAtEachNode(six)
	legs[0].modify(radio.Emergency())
	victim := tc.leader()
	survivor := tc.Others(victim)[0]
	legs = append(legs, tc.register(dan, survivor, six, overTCP).join(fire))
	talkInTurn(legs...)

	victim.Kill()
	for _, each := range legs {
		each.awaitLeaving(victim)
		assert.True(t, each.State().Media.Addr().Is6())
	}
	talkInTurn(legs...)
	assert.True(t, tc.session(survivor).Emergency)

	bridged := tc.register(dispatcher, survivor, six).preestablish()
	bridged.refer(model.Chat, fire)
	speech := legs[0].takeFloor()
	speech.reaches(bridged)
	speech.stopAndRelease()
}
