package testbed

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"strings"
)

// outerNetwork names, to a process that [Isolate] started, the network namespace that it left.
const outerNetwork = "HOLDFAST_OUTER_NETWORK"

func network() string {
	name, _ := os.Readlink("/proc/self/ns/net") // There is none but on Linux.
	return name
}

// Isolate returns a command that runs this program again, in a network namespace of its own.
func Isolate(ctx context.Context, args ...string) (*exec.Cmd, error) {
	if out, err := exec.CommandContext(ctx, "unshare", "--net", "nft", "add", "table", "ip", "probe").CombinedOutput(); err != nil {
		return nil, fmt.Errorf("partitions need root, network namespaces and nftables: %w %s", err, out)
	}
	self, err := os.Executable()
	cmd := exec.CommandContext(ctx, "unshare", append([]string{"--net", "sh", "-c", `ip link set lo up && exec "$@"`, "sh", self}, args...)...)
	cmd.Env = append(os.Environ(), outerNetwork+"="+network())
	return cmd, err
}

// Isolated reports whether [Isolate] started this process.
func Isolated() bool {
	outer := os.Getenv(outerNetwork)
	return outer != "" && outer != network()
}

// Cut drops what each pair's first node sends to its second, until it is healed.
// It changes the firewall, and so works only where the process is [Isolated].
func (c *Cluster) Cut(pairs ...[2]*Node) (heal func() error, _ error) {
	if !Isolated() {
		return nil, errors.New("a partition needs a network namespace of its own")
	}
	if c.cfg.Network != nil {
		return c.cutLinks(pairs), nil
	}
	table, rules := "ip cut_"+strings.ReplaceAll(c.addresses.subnet.String(), ".", "_"), ""
	for _, pair := range pairs {
		// Our own requests to a node leave from some node's address too.
		rules += fmt.Sprintf("ip saddr %s ip daddr %s tcp dport != %d drop\n", pair[0].Link.Addr(), pair[1].Link.Addr(), pair[1].HTTP.Port())
	}
	return func() error { return nft("delete table " + table + "\n") },
		nft("table " + table + " {\nchain in {\ntype filter hook input priority 0\n" + rules + "}\n}\n")
}

func (c *Cluster) cutLinks(pairs [][2]*Node) (heal func() error) {
	var heals []func()
	for _, pair := range pairs {
		heals = append(heals, c.cfg.Network.Cut(pair[0].Index(), pair[1].Index()))
	}
	return func() error {
		for _, heal := range heals {
			heal()
		}
		return nil
	}
}

// Links returns the pairs that cut a node off from what it sends, what it is sent, or both.
func (c *Cluster) Links(n *Node, out, in bool) (pairs [][2]*Node) {
	for _, other := range c.Others(n) {
		if out {
			pairs = append(pairs, [2]*Node{n, other})
		}
		if in {
			pairs = append(pairs, [2]*Node{other, n})
		}
	}
	return pairs
}

func nft(script string) error {
	cmd := exec.Command("nft", "-f", "-")
	cmd.Stdin = strings.NewReader(script)
	if out, err := cmd.CombinedOutput(); err != nil {
		return fmt.Errorf("nft: %w: %s", err, out)
	}
	return nil
}
