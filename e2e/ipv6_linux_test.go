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
	w := start(t, 3, func(c *testbed.Config) { c.Hosts = l.hosts })
	six := func(c *radio.Config) { c.Address = netip.MustParseAddr("2001:db8::100") }
	legs := w.gather(six)
	legs[0].modify(radio.Emergency())
	victim := w.leader()
	survivor := w.Others(victim)[0]
	legs = append(legs, w.register(dan, survivor, six, overTCP).join(fire))
	converse(legs...)

	victim.Kill()
	for _, each := range legs {
		each.awaitLeaving(victim)
		assert.True(t, each.State().Media.Addr().Is6())
	}
	converse(legs...)
	assert.True(t, w.session(survivor).Emergency)

	bridged := w.register(dispatcher, survivor, six).preestablish()
	bridged.refer(model.Chat, fire)
	speech := legs[0].takeFloor()
	speech.reaches(bridged)
	speech.yield()
}
