package media

import (
	"net/netip"
	"testing"

	"github.com/pion/rtp"
	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"
)

func inOtherCall(l *Leg) { l.Call = 2 }

// hidden is for a leg whose lane was chosen for latching.
func hidden(l *Leg) {
	behindNAT(l)
	l.BehindNAT = true
}

func TestAPacketOfOneCallNeverLatchesALegOfAnother(t *testing.T) {
	// Member 2 listens in silence. Member 3, in another call, sends to its own port from member 2's host.
	m := newModel(t, member(1), member(2), member(3, inOtherCall))
	m.feed(audioChannel, at(2, 9), keepAlive)
	m.feed(audioChannel, at(2, 9), keepAlive)

	require.Equal(t, at(2, 4000), m.reaches())
	require.Equal(t, Event{Kind: Crowded, Leg: 2}, m.raised()[0], "if it was member 2 after all, a lane of its own will show that")
	require.Equal(t, 2, m.metric("unknown_source"))
}

// Legs that name their own hosts share a lane, and each sends from anywhere, with any SSRC.
func TestNoLegIsLatchedBesideOtherCalls(t *testing.T) {
	rapid.Check(t, func(r *rapid.T) {
		withSSRC := func(l *Leg) { l.SSRC, l.Signalled = rapid.Uint32Max(2).Draw(r, "SSRC"), l.Audio.Addr() }
		m := newModel(t, member(1, withSSRC), member(2, withSSRC), member(3, inOtherCall, withSSRC))
		for range rapid.IntRange(1, 20).Draw(r, "packets") {
			from := at(rapid.Uint64Range(1, 4).Draw(r, "host"), rapid.Uint16Range(3999, 4002).Draw(r, "port"))
			header := rtp.Header{Version: 2, PayloadType: codec, SSRC: rapid.Uint32Max(2).Draw(r, "SSRC")}
			m.feed(channel(rapid.IntRange(0, 2).Draw(r, "channel")), from, packet(header, ""))
			m.now += rebindSilence
		}
		require.Zero(r, m.metric("latches_total"))
	})
}

func TestAPortThatWasGivenUpIsNotLatchedAgain(t *testing.T) {
	newPort := func(l *Leg) { l.Audio = at(2, 5000) }
	for name, c := range map[string]struct {
		kind      func(*Leg)
		old, next netip.AddrPort
	}{"with no NAT": {func(*Leg) {}, at(2, 4000), at(2, 5000)}, "behind NAT": {hidden, at(nat, 1), at(nat, 2)}} {
		t.Run(name, func(t *testing.T) {
			m := newModel(t, member(1), member(2, c.kind))
			m.feed(audioChannel, c.old, keepAlive)
			m.Apply(Plan{Legs: []Leg{member(2, c.kind, newPort)}})

			m.feed(audioChannel, c.old, keepAlive)
			require.Equal(t, at(2, 5000), m.reaches())
			m.feed(audioChannel, c.next, keepAlive)
			require.Equal(t, c.next, m.reaches())
		})
	}
}

func TestARadioThatHasLeftDoesNotLatchTheNextBehindItsNAT(t *testing.T) {
	m := newModel(t, member(1), member(3, hidden))
	m.feed(audioChannel, at(nat, 3), keepAlive)
	m.Apply(Plan{Gone: []uint64{3}, Legs: []Leg{member(2, hidden)}})
	m.feed(audioChannel, at(nat, 3), keepAlive)
	require.Equal(t, at(2, 4000), m.reaches())

	m.Apply(Plan{Gone: []uint64{2}, Legs: []Leg{member(3, hidden)}})
	m.feed(audioChannel, at(nat, 3), keepAlive)
	require.Equal(t, at(nat, 3), m.reaches(), "it may come back itself, from the same port")
}

func TestLegsBehindOneNATShareALaneByTheirSSRCs(t *testing.T) {
	named := func(l *Leg) { l.SSRC = uint32(l.ID) }
	m := newModel(t, member(1), member(2, behindNAT, named), member(3, behindNAT, named, inOtherCall))
	m.feed(audioChannel, at(nat, 3), packet(rtp.Header{Version: 2, PayloadType: codec, SSRC: 3}, ""))
	m.feed(audioChannel, at(nat, 9), packet(rtp.Header{Version: 2, PayloadType: codec, SSRC: 9}, ""))
	require.Equal(t, at(2, 4000), m.reaches())
	m.feed(audioChannel, at(nat, 2), packet(rtp.Header{Version: 2, PayloadType: codec, SSRC: 2}, ""))
	require.Equal(t, at(nat, 2), m.reaches())
}

func TestAPacketThatComesBeforeItsLegStillLatchesIt(t *testing.T) {
	m := newModel(t, member(1))
	m.feed(audioChannel, at(nat, 1), keepAlive)
	m.Apply(Plan{Legs: []Leg{member(2, hidden)}})
	require.Equal(t, at(nat, 1), m.reaches())
	m.feed(audioChannel, at(nat, 2), keepAlive)
	require.Equal(t, at(nat, 2), m.reaches(), "its own first packet corrects that")
}

func TestAWatchedLegIsReportedAliveNowAndThen(t *testing.T) {
	m := newModel(t, member(2, func(l *Leg) { l.Watched = true }))
	for range 3 {
		m.feed(audioChannel, at(2, 4000), keepAlive)
		m.now += aliveEventInterval / 2
	}
	alive := Event{Kind: Alive, Leg: 2, Audio: at(2, 4000)}
	require.Equal(t, []Event{alive, alive}, m.raised())
}
