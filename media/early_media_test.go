package media

import (
	"fmt"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

func awaited(l *Leg) {
	l.Awaited, l.Audio, l.RTCP, l.Floor = true, netip.AddrPort{}, netip.AddrPort{}, netip.AddrPort{}
}

// say has member 1 talk after a while.
func (m *model) say(after time.Duration, words string) output {
	m.now += after
	return m.feed(audioChannel, at(1, 4000), speech(codec, words))
}

// wait wakes the loop after a while, and returns what member 2 is sent.
func (m *model) wait(d time.Duration) []byte {
	m.now += d
	m.sent = output{}
	m.loop.onWake(m.now)
	return m.sent[at(2, 4000)]
}

func (m *model) caughtUp() (count int) {
	for _, e := range m.raised() {
		if e.Kind == CaughtUp && e.Leg == 2 {
			count++
		}
	}
	return count
}

func TestKeptVoiceIsPlayedAsItCame(t *testing.T) {
	m := newModel(t, member(1), member(2, awaited))
	require.Empty(t, m.say(0, "one"))
	m.say(frame, "two")
	m.say(5*time.Second, "three")
	require.Nil(t, m.wait(time.Second))

	m.Apply(Plan{Legs: []Leg{member(2, renumbered)}})
	require.Equal(t, speech(110, "one"), m.wait(0))
	require.Nil(t, m.wait(frame-1))
	require.Equal(t, speech(110, "two"), m.wait(1))
	require.Empty(t, m.say(0, "four"), "live voice waits its turn")
	require.Nil(t, m.wait(maxSilence-1))
	require.Equal(t, speech(110, "three"), m.wait(1))
	require.Zero(t, m.caughtUp())
	require.Equal(t, speech(110, "four"), m.wait(maxSilence))
	require.Equal(t, 1, m.caughtUp())

	require.Equal(t, output{at(2, 4000): speech(110, "five")}, m.say(0, "five"))
	require.Zero(t, m.loop.bufferedBytes.Load())
	require.Empty(t, m.loop.playing)
}

func TestKeptSRTPIsUntouched(t *testing.T) {
	m := newModel(t, member(1, secure), member(2, secure, awaited))
	m.say(0, "secret")
	m.Apply(Plan{Legs: []Leg{member(2, secure, renumbered)}})
	require.Equal(t, speech(codec, "secret"), m.wait(0))
}

func TestKeptVoiceWaitsForANATToOpen(t *testing.T) {
	answered := func() *model {
		m := newModel(t, member(1), member(2, awaited))
		m.say(0, "one")
		m.Apply(Plan{Legs: []Leg{member(2, behindNAT)}})
		require.Nil(t, m.wait(0))
		return m
	}
	m := answered()
	m.feed(audioChannel, at(nat, 5000), speech(codec, ""))
	m.wait(frame)
	require.Equal(t, output{at(nat, 5000): speech(codec, "one")}, m.sent)

	require.Equal(t, speech(codec, "one"), answered().wait(maxLatchWait), "but not for ever")
}

func TestALateLoopPlaysNoBurst(t *testing.T) {
	m := newModel(t, member(1), member(2, awaited))
	for i := range 3 {
		m.say(frame, fmt.Sprint(i))
	}
	m.Apply(Plan{Legs: []Leg{member(2)}})
	for i := range 3 {
		require.Equal(t, speech(codec, fmt.Sprint(i)), m.wait(time.Second))
	}
}

func TestCaughtUpWaitsOnlyForRoomInTheChannel(t *testing.T) {
	m := newModel(t, member(1), member(2, awaited))
	for range maxEvents {
		m.events <- Event{}
	}
	m.Apply(Plan{Legs: []Leg{member(2)}})
	m.wait(0)
	require.Zero(t, m.caughtUp())
	m.wait(0)
	require.Equal(t, 1, m.caughtUp())
	m.Apply(Plan{Legs: []Leg{member(2)}})
	m.wait(0)
	require.Zero(t, m.caughtUp())
}

func TestEarlyMediaIsBoundedAndFreed(t *testing.T) {
	const cost = 1024
	long := strings.Repeat("a", cost-packetOverhead-rtpHeaderSize)
	for name, c := range map[string]struct {
		words   string
		others  int64
		room    int
		release Plan
	}{
		"in time":       {"a", 0, int(maxEarlyMediaTime/frame) + 1, Plan{Gone: []uint64{2}}},
		"in size":       {long, 0, maxEarlyMediaBytes / cost, Plan{Reset: true}},
		"for the relay": {long, maxBufferedBytes - 3*cost, 3, Plan{Legs: []Leg{member(2, func(l *Leg) { l.Call = 2 })}}},
	} {
		t.Run(name, func(t *testing.T) {
			m := newModel(t, member(1), member(2, awaited))
			m.loop.bufferedBytes.Store(c.others)
			for range c.room {
				m.say(frame, c.words)
			}
			m.say(frame, strings.ToUpper(c.words))
			require.Equal(t, 1, m.metric("backlog_full"))
			m.Apply(Plan{Legs: []Leg{member(2)}})
			require.Equal(t, speech(codec, c.words), m.wait(0))

			m.Apply(c.release)
			require.Nil(t, m.wait(frame))
			require.Equal(t, c.others, m.loop.bufferedBytes.Load())
			require.Empty(t, m.loop.playing)
		})
	}
}

func TestAnAwaitedLegCatchesUp(t *testing.T) {
	onEachNetwork(t, func(t *testing.T, plain bool) {
		r := newRig(t, relayHost, plain, neverPaused)
		caller, callee := r.radio(1, radioHost), r.radio(2, radioHost)
		caller.Duplex, callee.Duplex = true, true
		early := callee.Leg
		awaited(&early)
		r.Apply(Plan{Legs: []Leg{caller.Leg, early}})
		const kept = 5
		for i := range kept {
			caller.audio.send(speech(codec, fmt.Sprint(i)))
			r.await("packets_received_total", i+1)
		}

		renumbered(&callee.Leg)
		r.Apply(Plan{Legs: []Leg{callee.Leg}})
		caller.audio.send(speech(codec, fmt.Sprint(kept)))
		for i := range kept + 1 {
			callee.audio.expect(speech(110, fmt.Sprint(i)))
		}
		require.Equal(t, Event{Kind: CaughtUp, Leg: 2}, r.event())
		caller.audio.send(speech(codec, "live"))
		callee.audio.expect(speech(110, "live"))
	})
}
