package sip

import (
	"net/netip"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"holdfast/internal/model"
	"holdfast/sip/internal/wire"
)

func TestAMessageIsForwardedUntilACommitSettlesIt(t *testing.T) {
	b := newHarness(t)
	require.Nil(t, b.ask("INVITE sip:mcptt@x", ""))
	b.LeadersChanged()
	require.Len(t, b.forwarded, 1)
	b.term++
	b.LeadersChanged()
	b.forwarder.tick(time.Now().Add(2 * resendInterval))
	require.Len(t, b.forwarded, 3)
	b.Deliver(&model.Delivery{Settled: []uint64{b.forwarded[0].RequestId}})
	b.forwarder.tick(time.Now().Add(2 * commitTimeout))
	require.Len(t, b.forwarded, 3)
	require.Nil(t, b.answer())

	require.Nil(t, b.ask("INVITE sip:mcptt@x", ""))
	b.forwarder.tick(time.Now().Add(2 * commitTimeout))
	require.Equal(t, 503, b.answer().StatusCode)
	b.quorum = false
	require.Equal(t, []string{wire.RetryAfter}, values(b.ask("INVITE sip:mcptt@x", ""), "Retry-After"))
}

func TestACancelFindsItsShard(t *testing.T) {
	b := newHarness(t)
	require.Nil(t, b.ask("INVITE sip:mcptt@x", chatInfo, infoType))
	require.Nil(t, b.put(b.Compose("CANCEL sip:mcptt@x", "", "CSeq: 2 CANCEL")))
	require.Len(t, b.forwarded, 2)
	require.Equal(t, b.forwarded[0].Shard, b.forwarded[1].Shard)

	b.forwarded = nil
	require.Nil(t, b.put(b.Compose("CANCEL sip:mcptt@x", "")))
	require.Len(t, b.forwarded, 3)
	for _, o := range b.forwarded {
		require.Nil(t, b.answer())
		b.Deliver(&model.Delivery{Unmatched: []uint64{o.RequestId}})
	}
	require.Equal(t, 481, b.answer().StatusCode)

	for range maxSearches - 1 {
		require.Nil(t, b.put(b.Compose("CANCEL sip:mcptt@x", "")))
	}
	require.Equal(t, 503, b.put(b.Compose("CANCEL sip:mcptt@x", "")).StatusCode)
	b.cfg.Exempt = []netip.Prefix{netip.MustParsePrefix("127.0.0.0/24")}
	require.Nil(t, b.put(b.Compose("CANCEL sip:mcptt@x", "")))
}

func TestAMessageThatMakesAShardFailIsNotSentAgain(t *testing.T) {
	b := newHarness(t)
	require.Nil(t, b.ask("INVITE sip:mcptt@x", ""))
	b.Deliver(&model.Delivery{Failed: []uint64{b.forwarded[0].RequestId}})
	require.Equal(t, 500, b.answer().StatusCode)
	b.term++
	b.LeadersChanged()
	require.Len(t, b.forwarded, 1)
}

func TestARequestBetweenShardsThatCannotBeReadIsRefused(t *testing.T) {
	w := withPartner(t)
	d := &model.Dialog{Id: 9, CallId: "c", Target: "sip:mcptt@x", Local: "<sip:ann@x>;tag=" + model.FormatID(9), Remote: "<sip:bob@x>"}
	nobody := &model.Content{Body: &model.Body{Recipients: &model.ResourceList{Uris: []string{""}}}}
	w.sendInterShard(wire.StartRequest(d, wire.INVITE, 1, wire.ViaOf(d, "h", wire.INVITE, 1)).EndWith(nobody))
	res := w.next()
	require.Equal(t, []any{uint32(400), uint64(9)}, []any{res.Status, res.Leg})
}
