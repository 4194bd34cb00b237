package harness

import (
	"context"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"strings"
	"time"

	"holdfast/internal/testbed"
)

// Profiler is the address at which a cluster's first node serves Go's profiles.
type Profiler string

// NewProfiler chooses a free loopback port.
func NewProfiler() (Profiler, error) {
	free, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return "", err
	}
	return Profiler(free.Addr().String()), free.Close()
}

// Enable makes a cluster's first node serve its profiles there.
func (p Profiler) Enable(cfg *testbed.Config) {
	cfg.FirstFlags = []string{"--profile-address", string(p)}
}

func (p Profiler) get(ctx context.Context, profile string) ([]byte, error) {
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, "http://"+string(p)+"/debug/pprof/"+profile, nil)
	if err != nil {
		return nil, err
	}
	res, err := http.DefaultClient.Do(req)
	if err != nil {
		return nil, err
	}
	defer res.Body.Close()
	if res.StatusCode != http.StatusOK {
		return nil, fmt.Errorf("the node's profile: %s", res.Status)
	}
	return io.ReadAll(res.Body)
}

// SaveCPU profiles the node for a time, in whole seconds.
func (p Profiler) SaveCPU(ctx context.Context, path string, length time.Duration) error {
	profile, err := p.get(ctx, fmt.Sprintf("profile?seconds=%d", length/time.Second))
	if err != nil {
		return err
	}
	return os.WriteFile(path, profile, 0o644)
}

// LiveHeap returns bytes, just after a collection.
func (p Profiler) LiveHeap(ctx context.Context) (live float64, _ error) {
	profile, err := p.get(ctx, "heap?gc=1&debug=1")
	if err != nil {
		return 0, err
	}
	_, number, _ := strings.Cut(string(profile), "# HeapAlloc = ")
	_, err = fmt.Sscan(number, &live)
	return live, err
}
