package guard

import (
	"bytes"
	"log/slog"
	"testing"

	"github.com/prometheus/client_golang/prometheus"
	dto "github.com/prometheus/client_model/go"
	"github.com/stretchr/testify/require"
)

func TestAPanicIsLoggedWithItsStackAndCounted(t *testing.T) {
	var log bytes.Buffer
	panics := prometheus.NewCounter(prometheus.CounterOpts{Name: "panics"})
	g := New(slog.New(slog.NewTextHandler(&log, nil)), panics)
	require.True(t, g.Run("resting", func() {}))
	require.Empty(t, log.String())

	require.False(t, g.Run("reading", func() { panic("out of range") }))
	require.Regexp(t, `while=reading panic="out of range" stack=.*guard_test.go`, log.String())
	var count dto.Metric
	require.NoError(t, panics.Write(&count))
	require.EqualValues(t, 1, count.GetCounter().GetValue())
}

func TestAGuardAllocatesNothing(t *testing.T) {
	g, calls := New(nil, nil), 0
	require.Zero(t, testing.AllocsPerRun(10, func() { g.Run("counting", func() { calls++ }) }))
}
