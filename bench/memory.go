package main

import (
	"context"
	"fmt"
	"io"
	"net"
	"net/http"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"holdfast/internal/testbed"
	"holdfast/internal/wake"
)

// In kilobytes.
const legMemoryTarget, userMemoryTarget = 8, 2

// memory measures what a user and a call leg hold on to.
type memory struct {
	users, calls int
	rest         time.Duration
}

func (m *memory) command() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "memory",
		Short: "The memory of a registered user, and of a call leg on its leader",
		Long: "Measure one node's live heap, just after a collection: with no users, with all of them\n" +
			"provisioned and registered, and with calls up. Go's collector lets the process grow to twice that.",
		Annotations: onlyLocal,
	}
	countFlag(cmd.Flags(), &m.users, "users", 50_000, 2, "registered users")
	countFlag(cmd.Flags(), &m.calls, "calls", 10_000, 1, "private calls up")
	cmd.Flags().DurationVar(&m.rest, "rest", 35*time.Second, "the `time` before each measure; transactions expire after 32 s")
	return cmd
}

func (m *memory) run(ctx context.Context, l *lab, r *report) error {
	if 2*m.calls > m.users {
		return fmt.Errorf("%d calls need %d users", m.calls, 2*m.calls)
	}
	free, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return err
	}
	address := free.Addr().String()
	free.Close()
	start := func(users int) (*rig, error) {
		return l.start(ctx, systemOfUsers(users), func(cfg *testbed.Config) { cfg.Nodes, cfg.Flags = 1, append(cfg.Flags, "--profile-address", address) })
	}
	r.Settings["nodes"] = "1"

	rig, err := start(0)
	if err != nil {
		return err
	}
	empty, err := liveHeap(ctx, address, 0)
	if rig.close(); err != nil {
		return err
	}
	if rig, err = start(m.users); err != nil {
		return err
	}
	defer rig.close()
	t, err := openTrial(ctx, rig, m.users)
	if err != nil {
		return err
	}
	defer t.bank.Close()
	registered, err := liveHeap(ctx, address, m.rest)
	if err != nil {
		return err
	}
	if err := t.hold(ctx, 0, m.calls); err != nil {
		return err
	}
	calling, err := liveHeap(ctx, address, m.rest)
	if err != nil {
		return err
	}
	r.value("user", "live heap a registered user", (registered-empty)/1000/float64(m.users), "KB").wantAtMost(userMemoryTarget)
	r.value("leg", "live heap a call leg", (calling-registered)/1000/float64(2*m.calls), "KB").wantAtMost(legMemoryTarget)
	resident, err := rig.largest()
	r.value("memory", "resident memory at the end", resident, "MB")
	return err
}

// liveHeap returns bytes.
func liveHeap(ctx context.Context, address string, rest time.Duration) (live float64, _ error) {
	if err := wake.Sleep(ctx, rest); err != nil {
		return 0, err
	}
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, "http://"+address+"/debug/pprof/heap?gc=1&debug=1", nil)
	if err != nil {
		return 0, err
	}
	res, err := http.DefaultClient.Do(req)
	if err != nil {
		return 0, err
	}
	defer res.Body.Close()
	profile, err := io.ReadAll(res.Body)
	if err != nil {
		return 0, err
	}
	_, number, _ := strings.Cut(string(profile), "# HeapAlloc = ")
	_, err = fmt.Sscan(number, &live)
	return live, err
}
