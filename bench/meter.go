package main

import (
	"fmt"
	"os"
	"runtime"
	"strconv"
	"syscall"
	"time"
)

// saturation is the share of the machine's cores from which processes must be waiting for each other.
const saturation = 0.85

// spending is the CPU time that passed in some wall time.
type spending struct {
	wall, generator time.Duration
	nodes           []time.Duration
	// For each second: the nodes' CPU, in percent of a core, and the largest one's megabytes.
	load, resident []float64
}

var epoch = time.Now()

// spent returns the totals so far.
func (r *rig) spent() (spending, error) {
	var own syscall.Rusage
	if err := syscall.Getrusage(syscall.RUSAGE_SELF, &own); err != nil {
		return spending{}, err
	}
	s := spending{wall: time.Since(epoch), generator: time.Duration(own.Utime.Nano() + own.Stime.Nano())}
	for _, node := range r.Nodes {
		usage, err := node.Consumed()
		if err != nil {
			return s, err
		}
		s.nodes = append(s.nodes, usage.CPU)
	}
	return s, nil
}

// yieldToGenerator lowers the nodes' priority. On full cores an even share would leave the
// generator behind its schedule, and its own queue would be measured in place of the cluster's.
func (r *rig) yieldToGenerator() {
	const niceness = 7
	for _, node := range r.Nodes {
		_ = syscall.Setpriority(syscall.PRIO_PROCESS, node.PID(), niceness) // If it fails, the report shows the lag.
		threads, _ := os.ReadDir(fmt.Sprintf("/proc/%d/task", node.PID()))  // On Linux each has its own, which new ones inherit.
		for _, thread := range threads {
			if id, err := strconv.Atoi(thread.Name()); err == nil {
				_ = syscall.Setpriority(syscall.PRIO_PROCESS, id, niceness)
			}
		}
	}
}

// largest returns the resident memory of the largest node, in megabytes.
func (r *rig) largest() (resident float64, _ error) {
	for _, node := range r.Nodes {
		usage, err := node.Consumed()
		if err != nil {
			return 0, err
		}
		resident = max(resident, float64(usage.RSS)/1e6)
	}
	return resident, nil
}

// meter returns what the nodes and the generator spend while work runs.
func (r *rig) meter(work func() error) (spending, error) {
	before, err := r.spent()
	if err != nil {
		return spending{}, err
	}
	done, sampled := make(chan struct{}), make(chan spending)
	go func() { sampled <- r.sample(before, done) }()
	err = work()
	close(done)
	samples := <-sampled
	if err != nil {
		return spending{}, err
	}
	s, err := r.spent()
	if err != nil {
		return spending{}, err
	}
	s.load, s.resident = samples.load, samples.resident
	s.wall, s.generator = s.wall-before.wall, s.generator-before.generator
	for i := range s.nodes {
		s.nodes[i] -= before.nodes[i]
	}
	return s, nil
}

// sample looks at the nodes each second, until done. A failure is left for the last look to report.
func (r *rig) sample(last spending, done <-chan struct{}) (s spending) {
	for ticks := time.Tick(time.Second); ; {
		select {
		case <-done:
			return s
		case <-ticks:
		}
		if now, err := r.spent(); err == nil {
			resident, _ := r.largest()
			s.load, s.resident = append(s.load, 100*float64(now.server()-last.server())/float64(now.wall-last.wall)), append(s.resident, resident)
			last = now
		}
	}
}

func (s spending) server() (sum time.Duration) {
	for _, cpu := range s.nodes {
		sum += cpu
	}
	return sum
}

func (s spending) generatorPercent() float64 {
	return 100 * s.generator.Seconds() / (s.generator + s.server()).Seconds()
}

// cores returns how many cores it takes to spend that much in the time.
func (s spending) cores(cpu time.Duration) float64 { return cpu.Seconds() / s.wall.Seconds() }

// account reports who used the machine.
func (s spending) account(r *report) {
	server, generator := s.cores(s.server()), s.cores(s.generator)
	r.value("server_cpu", "server CPU", 100*server, percentOfCore)
	r.value("generator_cpu", "generator CPU", 100*generator, percentOfCore)
	if len(s.load) > 1 {
		r.Series = append(r.Series, &series{"server CPU", percentOfCore, s.load}, &series{"resident memory of the largest node", "MB", s.resident})
	}
	if r.Settings["server"] != "" { // Its cores are not ours.
		server = 0
	}
	if server+generator > saturation*float64(runtime.NumCPU()) {
		r.warn("The generator was a limit: the machine's cores were full, and it took %.0f%% of what was spent.", s.generatorPercent())
	}
}
