package harness

import (
	"fmt"
	"os"
	"runtime"
	"strconv"
	"syscall"
	"time"

	"holdfast/bench/internal/report"
)

// saturation is the share of the machine's cores from which processes must be waiting for each other.
const saturation = 0.85

// Usage is the CPU time that the load generator and each node used in some wall time.
type Usage struct {
	Wall, Generator time.Duration
	Nodes           []time.Duration
	// For each second: the nodes' CPU, in percent of a core, and the largest one's megabytes.
	load, Resident []float64
}

var epoch = time.Now()

// usage returns the totals so far.
func (c *Cluster) usage() (Usage, error) {
	var own syscall.Rusage
	if err := syscall.Getrusage(syscall.RUSAGE_SELF, &own); err != nil {
		return Usage{}, err
	}
	s := Usage{Wall: time.Since(epoch), Generator: time.Duration(own.Utime.Nano() + own.Stime.Nano())}
	for _, node := range c.Nodes {
		usage, err := node.CurrentUsage()
		if err != nil {
			return s, err
		}
		s.Nodes = append(s.Nodes, usage.CPU)
	}
	return s, nil
}

// YieldToGenerator lowers the nodes' priority. On full cores an even share would leave the
// generator behind its schedule, and its own queue would be measured in place of the cluster's.
func (c *Cluster) YieldToGenerator() {
	const niceness = 7
	for _, node := range c.Nodes {
		_ = syscall.Setpriority(syscall.PRIO_PROCESS, node.PID(), niceness) // If it fails, the report shows the lag.
		threads, _ := os.ReadDir(fmt.Sprintf("/proc/%d/task", node.PID()))  // On Linux each has its own, which new ones inherit.
		for _, thread := range threads {
			if id, err := strconv.Atoi(thread.Name()); err == nil {
				_ = syscall.Setpriority(syscall.PRIO_PROCESS, id, niceness)
			}
		}
	}
}

// LargestResident returns the resident memory of the largest node, in megabytes.
func (c *Cluster) LargestResident() (resident float64, _ error) {
	for _, node := range c.Nodes {
		usage, err := node.CurrentUsage()
		if err != nil {
			return 0, err
		}
		resident = max(resident, float64(usage.RSS)/1e6)
	}
	return resident, nil
}

// Meter returns what the nodes and the generator spend while work runs.
func (c *Cluster) Meter(work func() error) (Usage, error) {
	before, err := c.usage()
	if err != nil {
		return Usage{}, err
	}
	done, sampled := make(chan struct{}), make(chan Usage)
	go func() { sampled <- c.sample(before, done) }()
	err = work()
	close(done)
	samples := <-sampled
	if err != nil {
		return Usage{}, err
	}
	s, err := c.usage()
	if err != nil {
		return Usage{}, err
	}
	s.load, s.Resident = samples.load, samples.Resident
	s.Wall, s.Generator = s.Wall-before.Wall, s.Generator-before.Generator
	for i := range s.Nodes {
		s.Nodes[i] -= before.Nodes[i]
	}
	return s, nil
}

// sample looks at the nodes each second, until done. A failure is left for the last look to report.
func (c *Cluster) sample(last Usage, done <-chan struct{}) (s Usage) {
	for ticks := time.Tick(time.Second); ; {
		select {
		case <-done:
			return s
		case <-ticks:
		}
		if now, err := c.usage(); err == nil {
			resident, _ := c.LargestResident()
			s.load = append(s.load, 100*float64(now.Server()-last.Server())/float64(now.Wall-last.Wall))
			s.Resident = append(s.Resident, resident)
			last = now
		}
	}
}

// Server returns the CPU time of all nodes together.
func (u Usage) Server() (sum time.Duration) {
	for _, cpu := range u.Nodes {
		sum += cpu
	}
	return sum
}

// GeneratorPercent returns the generator's share of all the CPU time.
func (u Usage) GeneratorPercent() float64 {
	return 100 * u.Generator.Seconds() / (u.Generator + u.Server()).Seconds()
}

// Cores returns how many cores it takes to spend that much in the time.
func (u Usage) Cores(cpu time.Duration) float64 { return cpu.Seconds() / u.Wall.Seconds() }

// AddTo reports who used the machine.
func (u Usage) AddTo(r *report.Report) {
	server, generator := u.Cores(u.Server()), u.Cores(u.Generator)
	r.Value("server_cpu", "server CPU", 100*server, report.PercentOfCore)
	r.Value("generator_cpu", "generator CPU", 100*generator, report.PercentOfCore)
	if len(u.load) > 1 {
		r.AddSeries("server CPU", u.load, report.PercentOfCore)
		r.AddSeries("resident memory of the largest node", u.Resident, "MB")
	}
	if r.Settings["server"] != "" { // Its cores are not ours.
		server = 0
	}
	if server+generator > saturation*float64(runtime.NumCPU()) {
		r.Warn("The generator was a limit: the machine's cores were full, and it took %.0f%% of what was spent.", u.GeneratorPercent())
	}
}
