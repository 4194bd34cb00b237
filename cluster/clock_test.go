package cluster

import (
	"testing"
	"time"

	"holdfast/cluster/internal/store"

	"github.com/stretchr/testify/require"
)

func TestClockResumes(t *testing.T) {
	hour := time.Hour.Milliseconds()
	last := store.Timestamp{Shard: 10 * hour, Wall: 50 * hour}
	for _, c := range []struct {
		name              string
		heard, wall, want int64
	}{
		{"a full restart adds the wall time that has passed", 0, 53 * hour, 13 * hour},
		{"but never a negative amount", 0, 20 * hour, 10 * hour},
		{"a running clock ignores the wall", 11 * hour, 90 * hour, 11 * hour},
		{"and is never behind the last entry", 9 * hour, 90 * hour, 10 * hour},
	} {
		t.Run(c.name, func(t *testing.T) {
			clock := clock{origin: time.Now()}
			clock.Observe(uint64(c.heard) * 1000)
			clock.resume(last, time.UnixMilli(c.wall))
			require.InDelta(t, c.want, clock.now(time.Now()).Shard, float64(hour/2))
		})
	}
}
