// Package testbed runs a cluster of real node processes, on loopback or on a [Network] with NAT and distance, for the
// end-to-end tests, the demo and the load generator.
//
//	system := testbed.System{Users: testbed.Users("ann", "bob")}
//	system.Groups = []testbed.Group{{ID: testbed.ID("fire-1"), Members: system.UserIDs()}}
//	cluster, err := testbed.Start(ctx, testbed.Config{Binary: "bin/holdfast", Nodes: 3, System: system})
//	defer cluster.Close()
//	ann, err := radio.New(cluster.Radio(testbed.ID("ann"), cluster.Nodes[0]))
//	cluster.Nodes[0].Kill()
package testbed

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"time"

	"holdfast/internal/client/radio"
)

const (
	defaultShards = 6
	pollInterval  = 10 * time.Millisecond
)

// Config describes a cluster. Binary and System are required.
type Config struct {
	Binary string // The holdfast program: see [Build].
	System System
	Nodes  int // By default, 1.
	Spare  int // Addresses for more nodes: see [Cluster.Add].
	Layout Layout
	Hosts  []Host // Where the nodes run, if not on loopback.
	// Network, if it is set, gives the Hosts. With it, each node can have a floating SIP address, and each shard one for its media.
	Network                    *Network
	FloatingSIP, FloatingMedia bool
	// Dir holds the nodes' data and logs. By default it is a temporary directory, which Close removes.
	Dir string

	Shards int // By default, the server's 6.
	// MediaLanes is the number of lanes in each shard: by default the server's, or 32 with OneAddress.
	MediaLanes int
	Flags      []string // More flags for every node.
	FirstFlags []string // And for the first.
	// TrustedClients are trusted cores, as numbers for [Cluster.ClientAddress].
	TrustedClients []int
	// Authority, if set, gives the nodes a certificate for their domain, and so a TLS listener.
	Authority *Authority
}

// Cluster is a set of running nodes.
type Cluster struct {
	Nodes []*Node
	// Token is the bearer token of the /v1 routes.
	Token string

	cfg       Config
	temporary bool
	addresses *addressPlan
	client    *http.Client
}

// Start starts the nodes and waits until the cluster is settled. ctx bounds only that.
// An error includes the nodes' logs.
func Start(ctx context.Context, cfg Config) (*Cluster, error) {
	c, err := prepare(cfg)
	if err != nil {
		return nil, err
	}
	if err := c.start(ctx); err != nil {
		return nil, c.closeWithLogs(err)
	}
	return c, nil
}

// Reserve is Start without the processes, for nodes that something else will run.
// It writes system.yaml and secret into cfg.Dir.
func Reserve(ctx context.Context, cfg Config) (*Cluster, error) {
	c, err := prepare(cfg)
	if err != nil {
		return nil, err
	}
	if err := c.provision(ctx); err != nil {
		return nil, c.closeWithLogs(err)
	}
	return c, nil
}

// prepare gives a cluster its directory and addresses.
func prepare(cfg Config) (_ *Cluster, err error) {
	cfg.Nodes, cfg.Shards = cmp.Or(cfg.Nodes, 1), cmp.Or(cfg.Shards, defaultShards)
	cfg.System.Domain = cmp.Or(cfg.System.Domain, Domain)
	if cfg.Layout == OneAddress {
		cfg.MediaLanes = cmp.Or(cfg.MediaLanes, 32)
	}
	if cfg.Network != nil {
		cfg.Hosts = cfg.Network.Hosts
	}
	c := &Cluster{cfg: cfg}
	c.client = &http.Client{Transport: &http.Transport{MaxIdleConnsPerHost: 8, DialContext: c.dial}}
	c.temporary = c.cfg.Dir == ""
	if c.temporary {
		c.cfg.Dir, err = os.MkdirTemp("", "holdfast-")
		if err != nil {
			return nil, err
		}
	}
	c.addresses, err = reserve(c.cfg)
	if err != nil {
		return nil, c.closeWithLogs(err)
	}
	for _, i := range cfg.TrustedClients {
		c.cfg.System.TrustedCores = append(c.cfg.System.TrustedCores, c.ClientAddress(i).String())
	}
	for i, addresses := range c.addresses.nodes[:c.cfg.Nodes] {
		c.Nodes = append(c.Nodes, &Node{Name: "n" + strconv.Itoa(i+1), Addresses: addresses, cluster: c})
	}
	c.Nodes[0].Flags = cfg.FirstFlags
	return c, nil
}

func (c *Cluster) dial(ctx context.Context, network, address string) (net.Conn, error) {
	for i, host := range c.cfg.Hosts {
		if host.Dial != nil && c.addresses.nodes[i].HTTP.String() == address {
			return host.Dial(ctx, network, address)
		}
	}
	return new(net.Dialer).DialContext(ctx, network, address)
}

func (c *Cluster) closeWithLogs(cause error) error {
	var logs strings.Builder
	c.WriteLogs(&logs)
	c.Close()
	return fmt.Errorf("starting the cluster: %w\n%s", cause, &logs)
}

func (c *Cluster) start(ctx context.Context) error {
	if err := c.provision(ctx); err != nil {
		return err
	}
	for _, n := range c.Nodes {
		if err := n.Restart(); err != nil {
			return err
		}
	}
	return c.Settle(ctx)
}

func (c *Cluster) provision(ctx context.Context) error {
	system, err := c.cfg.System.YAML()
	if err != nil {
		return err
	}
	if err := errors.Join(
		os.MkdirAll(c.cfg.Dir, 0o700),
		os.WriteFile(c.path("system.yaml"), system, 0o600),
		os.WriteFile(c.path("secret"), []byte(rand.Text()+rand.Text()), 0o600),
		c.writeCertificates(),
	); err != nil {
		return err
	}
	token, err := exec.CommandContext(ctx, c.cfg.Binary, "token", "--secret-file", c.path("secret")).Output()
	c.Token = strings.TrimSpace(string(token))
	return err
}

func (c *Cluster) path(name string) string { return filepath.Join(c.cfg.Dir, name) }

// Add starts another node, which joins through via. It does not wait for it.
func (c *Cluster) Add(via *Node, flags ...string) (*Node, error) {
	i := len(c.Nodes)
	n := &Node{Name: "n" + strconv.Itoa(i+1), Addresses: c.addresses.nodes[i], Join: via, Flags: flags, cluster: c}
	c.Nodes = append(c.Nodes, n)
	return n, n.Restart()
}

// AwaitReady waits until every running node is ready. Stopped nodes do not count.
func (c *Cluster) AwaitReady(ctx context.Context) error {
	for _, n := range c.running() {
		if err := Poll(ctx, func() error { return n.Ready(ctx) }); err != nil {
			return err
		}
	}
	return nil
}

func (c *Cluster) running() []*Node {
	return slices.DeleteFunc(slices.Clone(c.Nodes), func(n *Node) bool { return !n.running() })
}

// Settle is AwaitReady, and also waits until the leaders are spread evenly, so that none is
// about to move. A shard with a call is slow to move.
func (c *Cluster) Settle(ctx context.Context) error {
	return Poll(ctx, func() error {
		running := c.running()
		var first []Shard
		for _, n := range running {
			if err := n.Ready(ctx); err != nil {
				return err
			}
			status, err := n.Cluster(ctx)
			if err != nil {
				return err
			}
			if c.cfg.FloatingSIP && (status.Version < 2 || n.Ready(ctx) != nil) { // Only from then on is the address part of being ready.
				return errors.New(n.Name + " does not hold its floating SIP address")
			}
			if first == nil {
				first = status.Shards
			}
			if !slices.EqualFunc(first, status.Shards, func(a, b Shard) bool { return a.Leader == b.Leader }) {
				return errors.New("the nodes disagree on the leaders")
			}
		}
		return checkSpread(first, running)
	})
}

func checkSpread(shards []Shard, running []*Node) error {
	led := map[string]int{}
	for _, shard := range shards {
		led[shard.Leader]++
	}
	total := 0
	for _, n := range running {
		total += led[n.Name]
		if fair := len(shards) / len(running); led[n.Name] < fair || led[n.Name] > fair+1 {
			return fmt.Errorf("the leaders are uneven: %v", led)
		}
	}
	if total < len(shards) {
		return fmt.Errorf("some leaders are not running: %v", led)
	}
	return nil
}

// Poll calls check until it returns nil. If ctx ends first, the error includes check's last.
func Poll(ctx context.Context, check func() error) error {
	var last error
	for {
		err := check()
		if err == nil {
			return nil
		}
		if last == nil || ctx.Err() == nil {
			last = err
		}
		select {
		case <-time.After(pollInterval):
		case <-ctx.Done():
			return fmt.Errorf("%w: %w", context.Cause(ctx), last)
		}
	}
}

// Node returns the node with a name, or nil.
func (c *Cluster) Node(name string) *Node {
	if i := slices.IndexFunc(c.Nodes, func(n *Node) bool { return n.Name == name }); i >= 0 {
		return c.Nodes[i]
	}
	return nil
}

// Others returns all the nodes but one, beginning with the one after it.
func (c *Cluster) Others(n *Node) []*Node {
	i := slices.Index(c.Nodes, n)
	return slices.Concat(c.Nodes[i+1:], c.Nodes[:max(i, 0)])
}

// ClientAddress returns the i-th of 100 loopback addresses that are this cluster's
// to give to clients. With OneAddress they are all 127.0.0.1.
func (c *Cluster) ClientAddress(i int) netip.Addr { return c.addresses.client(i) }

// Radio returns the configuration of a user's radio that talks to edge, and knows the other nodes.
func (c *Cluster) Radio(user string, edge *Node) radio.Config {
	cfg := radio.Config{User: user, Password: Password(user), Address: c.ClientAddress(0), Nodes: []netip.AddrPort{edge.forClients(edge.SIP)}}
	for _, n := range c.Others(edge) {
		cfg.Nodes = append(cfg.Nodes, n.forClients(n.SIP))
	}
	return cfg
}

// WriteLogs writes what each node has printed, over all its runs.
func (c *Cluster) WriteLogs(w io.Writer) {
	for _, n := range c.Nodes {
		fmt.Fprintf(w, "--- %s (%s)\n%s", n.Name, n.SIP, n.Log())
	}
}

// Close kills the nodes, and frees their addresses and any temporary directory.
func (c *Cluster) Close() {
	for _, n := range c.Nodes {
		if n.Process != nil {
			n.Kill()
		}
	}
	c.client.CloseIdleConnections()
	if c.addresses != nil {
		c.addresses.release()
	}
	if c.temporary {
		os.RemoveAll(c.cfg.Dir)
	}
}
