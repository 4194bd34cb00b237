package pause

import (
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

func TestPauseIsSeenBeforeAndAfterTheNextBeat(t *testing.T) {
	const span = 100 * time.Millisecond
	var d Detector
	d.tick(tickInterval)
	require.False(t, d.within(2*tickInterval, span))
	require.True(t, d.within(time.Second, span), "the reader woke first")
	d.tick(time.Second)
	require.True(t, d.within(time.Second+span-1, span))
	require.False(t, d.within(time.Second+span, span))
}
