package media

import (
	"net/netip"
	"testing"
	"time"

	"github.com/pion/rtp"
	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"holdfast/internal/codec/floormsg"
)

// nat is the public host of the legs that are behindNAT.
const nat = 200

func behindNAT(l *Leg) { l.Signalled = at(nat, 0).Addr() }

var keepAlive = speech(codec, "")

// reaches returns where the voice of member 1 goes, in a call of two.
func (m *model) reaches() netip.AddrPort {
	for to := range m.feed(audioChannel, at(1, 4000), speech(codec, "x")) {
		return to
	}
	return netip.AddrPort{}
}

func TestLatching(t *testing.T) {
	named, first, second := at(2, 4000), at(nat, 1), at(nat, 2)
	inherited := func(l *Leg) { l.LatchedAudio = first }
	neighbour := member(3, behindNAT, func(l *Leg) { l.Call = 2 })
	put := func(legs ...Leg) Plan { return Plan{Legs: legs} }
	takeover := func(l Leg) Plan {
		return Plan{Reset: true, Legs: []Leg{member(1), l}, Talkers: []Talker{{Call: 1, Leg: 1}}}
	}
	for name, c := range map[string]struct {
		steps []any // A Plan, or the source of a keep-alive.
		want  netip.AddrPort
	}{
		"the signalled host latches":     {[]any{first}, first},
		"the named host latches":         {[]any{at(2, 9)}, at(2, 9)},
		"a stranger does not":            {[]any{at(99, 4000)}, named},
		"only once":                      {[]any{first, second}, first},
		"not after the named address":    {[]any{named, first}, named},
		"the named address wins it back": {[]any{first, named, first}, named},
		"not with two legs at the host":  {[]any{put(neighbour), first}, named},
		"again when one has left":        {[]any{put(neighbour), Plan{Gone: []uint64{3}}, first}, first},
		"other lanes do not count":       {[]any{put(member(3, behindNAT, func(l *Leg) { l.Call, l.Lane = 2, 1 })), first}, first},
		"an inherited latch is used":     {[]any{put(member(2, behindNAT, inherited))}, first},
		"and can be corrected":           {[]any{put(member(2, behindNAT, inherited)), second}, second},
		"until it is confirmed":          {[]any{put(member(2, behindNAT, inherited)), first, second}, first},
		"a replace keeps the latch":      {[]any{second, put(member(2, behindNAT, inherited)), first}, second},
		"a new address forgets it":       {[]any{first, put(member(2, func(l *Leg) { l.Audio = at(2, 5000) }))}, at(2, 5000)},
		"a new NAT may latch anew": {[]any{first, put(member(2, func(l *Leg) { l.Signalled = at(201, 0).Addr() })), at(201, 1)},
			at(201, 1)},
		"not to a stray after a takeover": {[]any{takeover(member(2)), at(2, 9)}, named},
		"unless it is behind NAT":         {[]any{takeover(member(2, behindNAT)), first}, first},
		"naming outranks latching":        {[]any{first, put(member(3, func(l *Leg) { l.Call, l.Audio = 2, first }))}, named},
		"no audio, no latch": {[]any{put(member(2, behindNAT, func(l *Leg) { l.Audio = netip.AddrPort{} })), first},
			netip.AddrPort{}},
	} {
		t.Run(name, func(t *testing.T) {
			m := newModel(t, member(1), member(2, behindNAT))
			for _, step := range c.steps {
				if plan, ok := step.(Plan); ok {
					m.Apply(plan)
				} else {
					require.Empty(t, m.feed(audioChannel, step.(netip.AddrPort), keepAlive))
				}
			}
			require.Equal(t, c.want, m.reaches())
		})
	}
}

func TestASTUNKeepAliveLatches(t *testing.T) {
	const rest = "\x00\x00\x21\x12\xa4\x42transaction!"
	named, public := at(2, 4000), at(nat, 1)
	for packet, want := range map[string]netip.AddrPort{
		"\x00\x01" + rest:                  public,
		"\x00\x11" + rest:                  public,
		"\x01\x01" + rest:                  named,
		"\x00\x01\x00\x00with no cookie..": named,
	} {
		m := newModel(t, member(1), member(2, behindNAT))
		require.Empty(t, m.feed(audioChannel, public, []byte(packet)))
		require.Equal(t, want, m.reaches(), "%q", packet)
	}
}

func TestEachChannelLatchesApart(t *testing.T) {
	m := newModel(t, member(1), member(2, behindNAT))
	for c := range channels {
		m.feed(c, at(nat, 9), nil)
		m.feed(c, at(nat, 9), []byte("not well formed"))
	}
	require.Empty(t, m.raised())

	m.feed(floorChannel, at(nat, 3), (&floormsg.Message{}).Append(nil))
	m.feed(rtcpChannel, at(nat, 2), compound(receiverReport))
	m.feed(audioChannel, at(nat, 1), keepAlive)
	m.feed(audioChannel, at(2, 4000), keepAlive)
	raised := m.raised()
	require.Len(t, raised, 4)
	require.NotZero(t, raised[1].Received)
	require.Equal(t, []Event{
		{Kind: Latched, Leg: 2, Floor: at(nat, 3)},
		{Kind: FloorMessage, Leg: 2, Received: raised[1].Received},
		{Kind: Latched, Leg: 2, Audio: at(nat, 1), Floor: at(nat, 3)},
		{Kind: Latched, Leg: 2, Floor: at(nat, 3)},
	}, raised)

	m.Apply(Plan{Floor: []Datagram{{2, []byte("idle")}, {7, []byte("to nobody")}}})
	require.Equal(t, output{at(nat, 2): compound(senderReport), at(nat, 3): []byte("idle")},
		m.feed(rtcpChannel, at(1, 4001), compound(senderReport)))
	require.Equal(t, 1, m.metric("no_destination"))
}

func TestATalkerWhoLeavesLosesTheFloor(t *testing.T) {
	m := newModel(t, member(1), member(2))
	m.Apply(Plan{Legs: []Leg{member(1, renumbered), member(1)}})
	require.Equal(t, at(2, 4000), m.reaches())
	m.Apply(Plan{Gone: []uint64{1}, Legs: []Leg{member(1)}})
	require.Zero(t, m.reaches())
}

func TestPlansLeaveNothingBehind(t *testing.T) {
	id := rapid.Uint64Range(1, 4)
	address := rapid.Custom(func(t *rapid.T) netip.AddrPort {
		return at(id.Draw(t, "host"), rapid.Uint16Max(2).Draw(t, "port"))
	})
	rapid.Check(t, func(r *rapid.T) {
		m := newModel(t)
		r.Repeat(map[string]func(*rapid.T){
			"put": func(r *rapid.T) {
				m.Apply(Plan{Legs: []Leg{{
					ID: id.Draw(r, "id"), Call: id.Draw(r, "call"), Lane: rapid.IntRange(0, 2).Draw(r, "lane"), Audio: address.Draw(r, "audio"),
					LatchedAudio: address.Draw(r, "latched"), Signalled: address.Draw(r, "signalled").Addr(),
				}}})
			},
			"gone":   func(r *rapid.T) { m.Apply(Plan{Gone: []uint64{id.Draw(r, "id")}}) },
			"talker": func(r *rapid.T) { m.Apply(Plan{Talkers: []Talker{{id.Draw(r, "call"), id.Draw(r, "leg")}}}) },
			"packet": func(r *rapid.T) { m.feed(audioChannel, address.Draw(r, "from"), keepAlive) },
		})
		m.Apply(Plan{Reset: true})
		m.loop.applyPlans()
		require.Empty(r, m.calls)
		require.Zero(r, m.metric("legs"))
		for i := range m.lanes {
			require.Empty(r, m.lanes[i].hosts)
			require.Empty(r, m.lanes[i].ports[audioChannel].sources)
		}
	})
}

func TestALatchFollowsItsNATsPort(t *testing.T) {
	first := at(nat, 1)
	for name, c := range map[string]struct {
		from    netip.AddrPort
		ssrc    uint32
		silence time.Duration
		follows bool
	}{
		"the same stream from a new port": {at(nat, 2), 9, rebindSilence, true},
		"while the old port still sends":  {at(nat, 2), 9, rebindSilence / 2, false},
		"another stream":                  {at(nat, 2), 10, time.Minute, false},
		"another host":                    {at(2, 2), 9, time.Minute, false},
	} {
		m := newModel(t, member(1), member(2, behindNAT))
		m.feed(audioChannel, first, keepAlive)
		m.now += c.silence
		m.feed(audioChannel, c.from, packet(rtp.Header{PayloadType: codec, SSRC: c.ssrc}, ""))
		require.Equal(t, c.follows, m.reaches() == c.from, name)
		require.Equal(t, !c.follows, m.reaches() == first, name)
	}
}

// A client that is invited twice, by two leaders, may still send from the socket of the call that it is about to give up.
func TestTheSSRCOfItsSDPWinsALatchBackFromAStray(t *testing.T) {
	stray, own := at(nat, 1), at(nat, 2)
	m := newModel(t, member(1), member(2, behindNAT, func(l *Leg) { l.SSRC = 7 }))
	send := func(from netip.AddrPort, ssrc uint32) netip.AddrPort {
		m.feed(audioChannel, from, packet(rtp.Header{PayloadType: codec, SSRC: ssrc}, ""))
		return m.reaches()
	}
	require.Equal(t, stray, send(stray, 8))
	require.Equal(t, own, send(own, 7))
	require.Equal(t, own, send(stray, 8))
	require.Equal(t, own, send(stray, 7), "its own port has not fallen silent")
}

func TestATalkerCannotFloodItsListeners(t *testing.T) {
	m := newModel(t, member(1), member(2))
	for range voiceBurst {
		require.True(t, m.reaches().IsValid())
	}
	require.False(t, m.reaches().IsValid())
	require.Equal(t, 1, m.metric("rate_limited"))
	m.now += voiceInterval
	require.True(t, m.reaches().IsValid())
}
