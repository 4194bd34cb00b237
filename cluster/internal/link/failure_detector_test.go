package link

import (
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

// silenceUntil ticks with nothing read until a verdict is reached, and returns how long that took.
func silenceUntil(d *failureDetector, want verdict, roundTrip time.Duration) (silence time.Duration) {
	for ; d.verdict(DefaultFailureTimeout, roundTrip) < want; silence += tick {
		d.tick(false, func() uint64 { return 7 })
	}
	return silence
}

func TestTheTimeoutFollowsTheRoundTrip(t *testing.T) {
	const ms = time.Millisecond
	for roundTrip, want := range map[time.Duration][2]time.Duration{
		0: {200 * ms, 400 * ms}, ms: {200 * ms, 400 * ms}, 40 * ms: {300 * ms, 700 * ms}, time.Hour: {1250 * ms, 2500 * ms},
	} {
		require.Equal(t, want[0], silenceUntil(&failureDetector{}, suspect, roundTrip), roundTrip)
		require.Equal(t, want[1], silenceUntil(&failureDetector{}, failed, roundTrip), roundTrip)
	}
}

func TestWhatArrivesBehindALostSegmentIsASignOfLife(t *testing.T) {
	var d failureDetector
	for arrived := range uint64(100) {
		d.tick(false, func() uint64 { return arrived / 2 })
		require.Equal(t, responsive, d.verdict(DefaultFailureTimeout, 0))
	}
}

func TestAHandshakeExcusesOneSilenceOnce(t *testing.T) {
	var d failureDetector
	silenceUntil(&d, suspect, 0)
	d.excuse()
	require.Equal(t, suspect, d.verdict(DefaultFailureTimeout, 0), "the session is still silent")
	require.Equal(t, DefaultFailureTimeout, silenceUntil(&d, failed, 0))
	d.excuse()
	require.Equal(t, failed, d.verdict(DefaultFailureTimeout, 0))
}

func TestHeartbeatsMeasureTheRoundTripWithoutTheTimeHeld(t *testing.T) {
	const oneWay, held = 20 * time.Millisecond, 70 * time.Millisecond
	now := time.Now()
	a, b := stopwatch{origin: now}, stopwatch{origin: now.Add(-time.Hour)}
	_, measured := b.receive(a.heartbeat(now), now.Add(oneWay))
	require.False(t, measured)
	roundTrip, measured := a.receive(b.heartbeat(now.Add(oneWay+held)), now.Add(2*oneWay+held))
	require.True(t, measured)
	require.Equal(t, 2*oneWay, roundTrip)

	var recent roundTrips
	recent.add(time.Millisecond)
	for range roundTripSamples {
		require.Equal(t, time.Millisecond, recent.least())
		recent.add(roundTrip)
	}
	require.Equal(t, roundTrip, recent.least())
}
