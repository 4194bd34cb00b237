package testbed

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"slices"
	"strings"
)

// Node is one holdfast process and its successors. Its HTTP methods are safe for
// concurrent use; Restart must not run beside the methods of its Process.
type Node struct {
	Name string
	Addresses
	*Process
	// These take effect at the next start.
	Join   *Node    // The node to join through; nil for a node that the cluster began with.
	Flags  []string // They win over the cluster's.
	Binary string   // Another build than the cluster's, if it is not "".

	cluster *Cluster
	url     string // Of an attached node.
}

// Restart starts a node that has exited, with the same command line and data.
// It does not wait for it: see [Cluster.AwaitReady].
func (n *Node) Restart() error {
	if n.Process != nil && !n.Exited() {
		return errors.New(n.Name + " has not exited")
	}
	log, err := os.OpenFile(n.logPath(), os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600)
	if err != nil {
		return err
	}
	defer log.Close()
	line := append([]string{cmp.Or(n.Binary, n.cluster.cfg.Binary)}, n.Args()...)
	if hosts := n.cluster.cfg.Hosts; len(hosts) > 0 {
		line = slices.Concat(hosts[n.Index()].Enter, line)
	}
	cmd := exec.Command(line[0], line[1:]...)
	cmd.Stdout, cmd.Stderr = log, log
	process, err := Launch(cmd)
	if err == nil {
		n.Process = process
	}
	return err
}

// Args returns the node's command line, without the program.
func (n *Node) Args() []string {
	c := n.cluster
	var peers []string
	for _, peer := range c.Nodes[:c.cfg.Nodes] {
		if c.cfg.Layout == OneAddress {
			peers = append(peers, peer.Name+"="+peer.Link.String())
		} else {
			peers = append(peers, peer.Name+"="+peer.Link.Addr().String())
		}
	}
	args := []string{
		"serve", "--name", n.Name, "--address", n.SIP.Addr().String(),
		"--data", n.Dir(), "--provision", c.path("system.yaml"), "--secret-file", c.path("secret"),
		"--shards", fmt.Sprint(c.cfg.Shards),
	}
	if n.Join != nil {
		args = append(args, "--join", n.Join.Link.String())
	} else {
		args = append(args, "--peers", strings.Join(peers, ","))
	}
	if c.cfg.Layout == OneAddress {
		args = append(args,
			"--sip-port", fmt.Sprint(n.SIP.Port()), "--link-port", fmt.Sprint(n.Link.Port()),
			"--http-port", fmt.Sprint(n.HTTP.Port()), "--media-port", fmt.Sprint(n.Media.Port()))
	}
	if c.cfg.Authority != nil {
		args = append(args, "--tls-cert", c.path(certificateFile), "--tls-key", c.path(keyFile), "--tls-port", fmt.Sprint(n.TLS.Port()))
	}
	if c.cfg.MediaLanes != 0 {
		args = append(args, "--media-lanes", fmt.Sprint(c.cfg.MediaLanes))
	}
	return slices.Concat(args, n.networkArgs(), c.cfg.Flags, n.Flags)
}

func (n *Node) networkArgs() (args []string) {
	cfg := &n.cluster.cfg
	if n.Link.Addr() != n.SIP.Addr() {
		args = append(args, "--link-address", n.Link.Addr().String())
	}
	if n.FloatingSIP.IsValid() {
		args = append(args, "--floating-sip-address", n.FloatingSIP.String())
	}
	if cfg.FloatingMedia {
		var addresses []string
		for shard := range cfg.Shards {
			addresses = append(addresses, cfg.Network.Spare(len(cfg.Hosts)+shard).String())
		}
		args = append(args, "--floating-addresses", strings.Join(addresses, ","))
	}
	return args
}

// Index returns the node's place among the cluster's, which is also the number of its host.
func (n *Node) Index() int { return slices.Index(n.cluster.Nodes, n) }

// PowerOff ends a node on a [Network] as a power cut does: its peers and clients get no FIN, reset or ICMP error.
func (n *Node) PowerOff() error {
	n.Stop()
	defer n.cluster.client.CloseIdleConnections()
	defer n.Kill()
	return n.cluster.cfg.Network.PowerOff(n.Index())
}

// PowerOn starts a node again after PowerOff.
func (n *Node) PowerOn() error {
	if err := n.cluster.cfg.Network.PowerOn(n.Index()); err != nil {
		return err
	}
	return n.Restart()
}

// Operate runs one of holdfast's commands against the node.
func (n *Node) Operate(ctx context.Context, args ...string) error {
	server := []string{"--server", n.HTTP.String(), "--token", n.cluster.Token}
	cmd := exec.CommandContext(ctx, n.cluster.cfg.Binary, slices.Concat(args, server)...)
	if out, err := cmd.CombinedOutput(); err != nil {
		return fmt.Errorf("holdfast %v: %w: %s", args, err, out)
	}
	return nil
}

// Dir returns the node's data directory.
func (n *Node) Dir() string { return n.cluster.path(n.Name) }

// Log returns what the node has printed, over all its runs.
func (n *Node) Log() string {
	log, _ := os.ReadFile(n.logPath())
	return string(log)
}

func (n *Node) logPath() string { return n.cluster.path(n.Name + ".log") }
