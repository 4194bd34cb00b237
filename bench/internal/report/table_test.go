package report

import (
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

func TestTable(t *testing.T) {
	r := &Report{Scenario: "example", Settings: map[string]string{"nodes": "3"}, Platform: "linux/amd64", Cores: 2}
	var h Histogram
	h.Record(250 * time.Microsecond)
	h.Record(1500 * time.Microsecond)
	r.Count("calls", "calls", 12345)
	r.Value("cpu", "CPU", 1.2345, PercentOfCore).WantAtMost(5)
	r.Spread("grant", "grant", &h).WantP99(time.Millisecond)
	r.Warn("Mind this.")

	var out strings.Builder
	require.NoError(t, r.WriteTable(&out))
	require.Equal(t, `holdfast-bench example --nodes 3   (linux/amd64, 2 cores)

calls   12345
CPU     1.23% of a core   target met: at most 5% of a core

milliseconds   count   p50     p95    p99    max
grant          2       0.250   1.50   1.50   1.50   target MISSED: p99 at most 1 ms

Mind this.
`, out.String())
}
