package harness

import (
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"holdfast/bench/internal/report"
)

func TestAStalledGeneratorIsChargedAndReported(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		load, start := Schedule{Events: 4, Over: 400 * time.Millisecond}, time.Now()
		var dues []time.Duration
		require.NoError(t, load.Run(t.Context(), func(event int, due time.Time) {
			dues = append(dues, due.Sub(start)/time.Millisecond)
			if event == 0 {
				time.Sleep(250 * time.Millisecond)
			}
		}))
		require.Equal(t, []time.Duration{0, 100, 200, 300}, dues)
		r := report.New("stall")
		load.AddTo(r)
		require.Equal(t, []string{"The generator was a limit: it ran 150ms late at the 99th percentile, and latencies include that."}, r.Warnings)
	})
}
