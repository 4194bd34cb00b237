// Package harness is what the scenarios of holdfast-bench share: it starts the servers under test, offers them load
// on a schedule, and meters their CPU, memory and latency. Start with [Environment], which gives a scenario its [Cluster].
package harness

import (
	"cmp"
	"context"
	"errors"
	"io"
	"runtime"

	"holdfast/internal/testbed"
)

// Environment is where scenarios get their clusters, as the flags that all commands share describe it.
type Environment struct {
	Binary string
	Nodes  int
	// Servers, if any, are the nodes of a cluster that is running already.
	Servers []string
	Token   string
	// Links, if set, puts each cluster on a test network, whose links have that quality.
	Links *testbed.Quality
	// FloatingSIP gives each node on that network a floating SIP address.
	FloatingSIP bool
	// KernelRelay has the nodes relay voice in the kernel. The process must then have a network namespace of its own.
	KernelRelay bool
	// PrintSystem, if set, gets the provisioning in place of any cluster.
	PrintSystem io.Writer
}

// ErrPrinted is what Start returns after it has printed the provisioning, so that the scenario ends there.
var ErrPrinted = errors.New("only the system was asked for")

// Remote reports whether the cluster is one that is running already.
func (e *Environment) Remote() bool { return len(e.Servers) > 0 }

// Start starts a cluster with that provisioning, or attaches to the running one.
func (e *Environment) Start(ctx context.Context, system testbed.System, adjust ...func(*testbed.Config)) (*Cluster, error) {
	radios := "127.0.0.0/8"
	if e.Links != nil {
		radios = "10.0.0.0/8"
	}
	cfg := testbed.Config{Binary: e.Binary, Nodes: e.Nodes, System: system, Flags: []string{"--limit-exempt", radios}}
	if e.KernelRelay {
		cfg.Flags = append(cfg.Flags, "--kernel-relay", "on")
	}
	if runtime.GOOS != "linux" {
		cfg.Layout = testbed.OneAddress
	}
	for _, f := range adjust {
		f(&cfg)
	}
	if e.PrintSystem != nil {
		file, err := system.YAML()
		if err == nil {
			_, err = e.PrintSystem.Write(file)
		}
		return nil, cmp.Or(err, ErrPrinted)
	}
	ctx, cancel := context.WithTimeout(ctx, 2*stepTimeout)
	defer cancel()
	if e.Remote() {
		cluster, err := testbed.Attach(ctx, e.Servers, e.Token)
		return &Cluster{Cluster: cluster}, err
	}
	if e.Links != nil {
		cfg.FloatingSIP = cfg.FloatingSIP || e.FloatingSIP
		return startOnNetwork(ctx, cfg, *e.Links)
	}
	cluster, err := testbed.Start(ctx, cfg)
	return &Cluster{Cluster: cluster}, err
}
