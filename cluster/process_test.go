package cluster

import (
	"bufio"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"log"
	"log/slog"
	"maps"
	"os"
	"os/exec"
	"os/signal"
	"slices"
	"strconv"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"holdfast/internal/platform/pause"
)

// nodeVariable makes the test binary a node, with the Config that it holds.
const nodeVariable = "HOLDFAST_TEST_NODE"

func TestMain(m *testing.M) {
	if text := os.Getenv(nodeVariable); text != "" {
		if err := runCountingNode(text); err != nil {
			log.Fatal(err)
		}
		return
	}
	m.Run()
}

func runCountingNode(text string) error {
	var cfg Config
	if err := json.Unmarshal([]byte(text), &cfg); err != nil {
		return err
	}
	cfg.Pause, cfg.Logger = pause.Watch(context.Background()), slog.With("node", cfg.Name)
	var skew atomic.Int64
	cfg.wall = func() time.Time { return time.Now().Add(time.Duration(skew.Load())) }
	n, err := Open(cfg)
	if err != nil {
		return err
	}
	signals := make(chan os.Signal, 4)
	signal.Notify(signals, syscall.SIGUSR1, syscall.SIGHUP, syscall.SIGUSR2)
	if err := n.Start(counter{heavy: string(cfg.Meta) == "heavy"}); err != nil {
		return err
	}
	go func() {
		for s := range signals {
			switch g := n.groups[1]; s {
			case syscall.SIGUSR1:
				skew.Add(int64(-24 * time.Hour))
			case syscall.SIGHUP:
				skew.Add(int64(24 * time.Hour))
			default:
				if t := g.term.Load(); t != nil {
					g.handOver(t, g.state().transferees, rankOrdinary)
				}
			}
		}
	}()
	_, err = io.Copy(io.Discard, os.Stdin) // It closes with the test, however that ends.
	return err
}

// counter is a Handler that counts up in each shard, and prints each number once it is committed.
type counter struct{ heavy bool }

// heavyBytes go with each number of a heavy counter, so that it soon needs segments and snapshots.
const heavyBytes = 32 << 10

func heavy(c *Config) { c.Meta = []byte("heavy") }

func (c counter) Lead(term *Term) {
	number := 0
	for _, value := range term.Records() {
		number, _ = strconv.Atoi(string(value))
	}
	term.Announce()
	fmt.Println("loaded", term.Shard(), term.Number(), number, term.Now())
	for range time.Tick(5 * time.Millisecond) {
		number++
		changes := []Change{set("count", strconv.Itoa(number))}
		if c.heavy && term.Shard() == 0 {
			changes = append(changes, Change{Key: "ballast", Value: make([]byte, heavyBytes)})
		}
		if term.Commit(changes) != nil {
			break
		}
		fmt.Println("committed", term.Shard(), term.Number(), number, term.Now())
	}
	fmt.Println("ended", term.Shard(), term.Number(), 0, 0)
}

func (counter) DirectoryChanged([]Change, bool)                        {}
func (counter) Changed()                                               {}
func (counter) Receive(string, []byte)                                 {}
func (counter) Answer(context.Context, string, []byte) ([]byte, error) { return nil, nil }

// termReport is what one Term printed.
type termReport struct {
	node         string
	began        time.Time
	loaded, last int
	firstTime    int64
	ended        bool
}

// processCluster is three counting nodes, each a process.
type processCluster struct {
	t         testing.TB
	configs   map[string]Config
	processes map[string]*process

	mu    sync.Mutex
	terms [processShards]map[uint64]*termReport // By term.
}

const processShards = 3

type process struct {
	*exec.Cmd
	wait func()
	logs *lockedBuffer
}

func startProcesses(t testing.TB, edits ...func(*Config)) *processCluster {
	planned := planCluster(t, 3, processShards)
	for _, edit := range edits {
		planned.configure(edit)
	}
	c := &processCluster{t: t, configs: planned.configs, processes: map[string]*process{}}
	for shard := range c.terms {
		c.terms[shard] = map[uint64]*termReport{}
	}
	t.Cleanup(c.checkHistory)
	c.start("n1", "n2", "n3")
	c.awaitProgress("n1", "n2", "n3")
	return c
}

func (c *processCluster) start(names ...string) {
	for _, name := range names {
		text, err := json.Marshal(c.configs[name])
		require.NoError(c.t, err)
		cmd := exec.Command(os.Args[0])
		cmd.Env = append(os.Environ(), nodeVariable+"="+string(text))
		var logs lockedBuffer
		cmd.Stderr = &logs
		_, err = cmd.StdinPipe()
		require.NoError(c.t, err)
		out, err := cmd.StdoutPipe()
		require.NoError(c.t, err)
		require.NoError(c.t, cmd.Start())

		var reading sync.WaitGroup
		reading.Go(func() {
			for lines := bufio.NewScanner(out); lines.Scan(); {
				c.record(name, lines.Text())
			}
			_ = cmd.Wait() // It was killed.
		})
		c.processes[name] = &process{cmd, reading.Wait, &logs}
		c.t.Cleanup(func() {
			_ = cmd.Process.Kill() // It may be dead already.
			reading.Wait()
			assert.NotRegexp(c.t, "panic|DATA RACE", logs.String())
			if c.t.Failed() {
				c.t.Log(&logs)
			}
		})
	}
}

func (c *processCluster) record(node, line string) {
	var (
		event         string
		shard, number int
		term          uint64
		now           int64
	)
	if _, err := fmt.Sscan(line, &event, &shard, &term, &number, &now); !assert.NoError(c.t, err, line) {
		return
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	switch r := c.terms[shard][term]; event {
	case "loaded":
		assert.Nil(c.t, r, "shard %d has two leaders in term %d", shard, term)
		c.terms[shard][term] = &termReport{node: node, began: time.Now(), loaded: number, last: number, firstTime: now}
	case "committed":
		r.last = number
	case "ended":
		r.ended = true
	}
}

// checkHistory demands that each leader loaded all that earlier ones were told was committed.
func (c *processCluster) checkHistory() {
	for shard, terms := range c.terms {
		before := &termReport{}
		for _, term := range slices.Sorted(maps.Keys(terms)) {
			r := terms[term]
			assert.GreaterOrEqual(c.t, r.loaded, before.last, "shard %d lost a commit before term %d", shard, term)
			assert.GreaterOrEqual(c.t, r.firstTime, before.firstTime, "shard %d went back in time in term %d", shard, term)
			before = r
		}
	}
}

func (c *processCluster) signal(name string, s syscall.Signal) {
	require.NoError(c.t, c.processes[name].Process.Signal(s))
	if s == syscall.SIGKILL {
		c.processes[name].wait()
	}
}

func (c *processCluster) latest(shard int) (uint64, termReport) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if len(c.terms[shard]) == 0 {
		return 0, termReport{}
	}
	term := slices.Max(slices.Collect(maps.Keys(c.terms[shard])))
	return term, *c.terms[shard][term]
}

// awaitProgress waits for new commits in each shard, by the leader named for it, or by any if that is "".
func (c *processCluster) awaitProgress(leaders ...string) {
	c.t.Helper()
	for shard, leader := range leaders {
		_, before := c.latest(shard)
		eventually(c.t, fmt.Sprintf("%q commits in shard %d", leader, shard), func() bool {
			_, r := c.latest(shard)
			return (leader == "" || r.node == leader) && r.last > max(before.last, r.loaded)+2
		})
	}
}

// awaitSuccessor returns when the first leader after a term was called.
func (c *processCluster) awaitSuccessor(shard int, term uint64) (began time.Time) {
	c.t.Helper()
	eventually(c.t, "there is a new leader", func() bool {
		next, r := c.latest(shard)
		began = r.began
		return next > term
	})
	return began
}

func TestKilledNodesLoseNothing(t *testing.T) {
	c := startProcesses(t)
	for _, name := range []string{"n1", "n2", "n3"} {
		c.signal(name, syscall.SIGKILL)
		c.awaitProgress("", "", "")
		c.start(name)
	}
	c.awaitProgress("n1", "n2", "n3")
}

func TestLeaderRestartedAtOnceIsReplaced(t *testing.T) {
	c := startProcesses(t)
	term, _ := c.latest(0)
	c.signal("n1", syscall.SIGKILL)
	c.start("n1")
	c.awaitSuccessor(0, term)
	c.awaitProgress("", "", "")
}

func TestAllKilledAndRestarted(t *testing.T) {
	c := startProcesses(t)
	for _, order := range [][]string{{"n1", "n2", "n3"}, {"n3", "n1", "n2"}} {
		for _, name := range order {
			c.signal(name, syscall.SIGKILL)
		}
		c.start(order[0], order[1])
		c.awaitProgress("", "", "")
		c.start(order[2])
	}
}

func TestStoppedLeaderIsReplacedAndDoesNoHarm(t *testing.T) {
	c := startProcesses(t)
	for shard, name := range []string{"n1", "n2", "n3"} {
		term, _ := c.latest(shard)
		c.signal(name, syscall.SIGSTOP)
		c.awaitSuccessor(shard, term)
		c.awaitProgress("", "", "")
		c.signal(name, syscall.SIGCONT)
		eventually(t, "the old leader knows", func() bool {
			c.mu.Lock()
			defer c.mu.Unlock()
			return c.terms[shard][term].ended
		})
	}
	c.awaitProgress("n1", "n2", "n3")
}

// BenchmarkFailover times from a signal to the call of the next leader's Lead, with commits in flight.
func BenchmarkFailover(b *testing.B) {
	for name, s := range map[string]syscall.Signal{"kill": syscall.SIGKILL, "stop": syscall.SIGSTOP} {
		b.Run(name, func(b *testing.B) {
			c := startProcesses(b)
			var gaps []time.Duration
			for b.Loop() {
				shard := len(gaps) % processShards
				term, r := c.latest(shard)
				start := time.Now()
				c.signal(r.node, s)
				gaps = append(gaps, c.awaitSuccessor(shard, term).Sub(start))
				if s == syscall.SIGKILL {
					c.start(r.node)
				} else {
					c.signal(r.node, syscall.SIGCONT)
				}
				c.awaitProgress("n1", "n2", "n3")
			}
			slices.Sort(gaps)
			b.ReportMetric(0, "ns/op")
			b.ReportMetric(gaps[len(gaps)/2].Seconds()*1000, "median-ms")
			b.ReportMetric(slices.Max(gaps).Seconds()*1000, "worst-ms")
		})
	}
}

func processCPU(t testing.TB) time.Duration {
	var usage syscall.Rusage
	require.NoError(t, syscall.Getrusage(syscall.RUSAGE_SELF, &usage))
	return time.Duration(usage.Utime.Nano() + usage.Stime.Nano())
}
