package main

import (
	"cmp"
	"context"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"holdfast/internal/operator/api"
)

const progressPoll = 100 * time.Millisecond

// memberChange is a command that changes one node's part in the cluster, and waits for the effect.
type memberChange struct {
	verb, short, method, suffix, outcome string
}

func memberCommands() (commands []*cobra.Command) {
	for _, change := range []memberChange{
		{"drain", "Move a node's calls and replicas to the others", http.MethodPost, "/drain", "is drained: it leads no shard"},
		{"undrain", "Let a drained node carry its share again", http.MethodPost, "/undrain", "is back in service"},
		{"remove", "Take a node out of the cluster for good, whether it is up or not", http.MethodDelete, "", "is removed"},
	} {
		commands = append(commands, change.command())
	}
	return append(commands, nodesCommand())
}

func (m memberChange) command() *cobra.Command {
	var client apiClient
	var wait time.Duration
	cmd := &cobra.Command{
		Use: m.verb + " NODE", Short: m.short, Args: cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error { return m.run(cmd.Context(), &client, args[0], wait) },
	}
	client.define(cmd.Flags())
	cmd.ValidArgsFunction = client.completeFrom("nodes", "name")
	cmd.Flags().DurationVar(&wait, "wait", 5*time.Minute, "how long to wait until all has moved; 0 returns at once")
	return cmd
}

func (m memberChange) run(ctx context.Context, client *apiClient, name string, wait time.Duration) error {
	removing := m.method == http.MethodDelete
	if removing && wait != 0 {
		if err := awaitOtherAuditCopy(ctx, client, name, wait); err != nil {
			return err
		}
	}
	var c api.Cluster
	if err := client.call(ctx, m.method, "/v1/nodes/"+url.PathEscape(name)+m.suffix, nil, &c); err != nil || wait == 0 {
		return err
	}
	done := func() bool {
		if removing {
			return !slices.ContainsFunc(c.Nodes, func(n api.Node) bool { return n.Name == name })
		}
		return c.Placed
	}
	for deadline := time.Now().Add(wait); !done(); {
		if time.Now().After(deadline) {
			return fmt.Errorf("shards are still to move after %v; the cluster goes on trying, and 'holdfast nodes' shows how far it is", wait)
		}
		time.Sleep(progressPoll)
		var next api.Cluster
		switch err := client.get(ctx, "/v1/cluster", &next); {
		case err == nil:
			c = next
		case removing && c.Self == name:
			fmt.Println(name, "has stopped, as it does once removed; ask another node to be sure")
			return nil
		default:
			return err
		}
	}
	fmt.Println(name, m.outcome)
	return nil
}

// awaitOtherAuditCopy keeps a node that has the only whole audit trail. Nothing would copy that from it once it is removed.
func awaitOtherAuditCopy(ctx context.Context, client *apiClient, name string, wait time.Duration) error {
	for deadline := time.Now().Add(wait); ; time.Sleep(progressPoll) {
		var c api.Cluster
		if err := client.get(ctx, "/v1/cluster", &c); err != nil {
			return err
		}
		whole := slices.DeleteFunc(slices.Clone(c.Nodes), func(n api.Node) bool { return !n.Alive || n.CopiesAudit })
		isOnlyCopy := len(whole) == 1 && whole[0].Name == name
		if !isOnlyCopy || len(copyingAudit(c)) == 0 {
			return nil
		}
		if time.Now().After(deadline) {
			return fmt.Errorf("%s is not removed: after %v, the other nodes are still copying its audit trail", name, wait)
		}
	}
}

func nodesCommand() *cobra.Command {
	return reportCommand(&cobra.Command{Use: "nodes", Short: "List the nodes, with what each leads and holds"}, "/v1/cluster", writeNodes)
}

func writeNodes(t table, c api.Cluster) {
	leads, holds := map[string]int{}, map[string]int{}
	for _, shard := range c.Shards {
		leads[shard.Leader]++
		for _, name := range shard.Replicas {
			holds[name]++
		}
	}
	t.row("NODE", "ADDRESS", "ZONE", "STATE", "LEADS", "HOLDS", "VERSION")
	for _, n := range c.Nodes {
		t.row(n.Name, n.Address, n.Zone, stateOf(n), leads[n.Name], holds[n.Name], versionOf(n))
	}
	writeFloatingSIP(t, c)
	writeClusterVersion(t, c)
	switch copying := copyingAudit(c); {
	case len(copying) > 0 && c.Placed:
		t.row("These nodes are still copying the audit trail: " + strings.Join(copying, ", ") + ".")
	case !c.Settled:
		t.row("Shards are moving, or have no leader.")
	}
}

func copyingAudit(c api.Cluster) (names []string) {
	for _, n := range c.Nodes {
		if n.CopiesAudit {
			names = append(names, n.Name)
		}
	}
	return names
}

// writeFloatingSIP names the floating SIP addresses that are not where they belong.
func writeFloatingSIP(t table, c api.Cluster) {
	for _, n := range c.Nodes {
		if n.FloatingSIP != "" && n.FloatingSIPAt != n.Name {
			t.row(fmt.Sprintf("The floating SIP address of %s, %s, is held by %s.", n.Name, n.FloatingSIP, cmp.Or(n.FloatingSIPAt, "no node")))
		}
	}
}

func versionOf(n api.Node) string {
	if n.Version == 0 {
		return ""
	}
	return strconv.Itoa(n.Version)
}

// writeClusterVersion also names the nodes that keep the version from rising during an upgrade.
func writeClusterVersion(t table, c api.Cluster) {
	if c.Version == 0 {
		t.row("The node that answered runs the first release, which reports no versions. Ask an upgraded node.")
		return
	}
	latest := c.Version
	for _, n := range c.Nodes {
		latest = max(latest, n.Version)
	}
	var awaited []string
	for _, n := range c.Nodes {
		if !n.Alive || n.Version < latest {
			awaited = append(awaited, n.Name)
		}
	}
	line := fmt.Sprintf("The cluster is at version %d.", c.Version)
	if latest > c.Version && len(awaited) > 0 {
		line += fmt.Sprintf(" It rises to %d once these nodes are upgraded and up: %s.", latest, strings.Join(awaited, ", "))
	}
	t.row(line)
}

func stateOf(n api.Node) string {
	words := []string{"down"}
	if n.Alive {
		words[0] = "up"
	}
	if n.CutOff {
		words = append(words, "cut-off")
	}
	if n.Isolated {
		words = append(words, "ISOLATED")
	}
	if n.SteppedBack {
		words = append(words, "STEPPED-BACK")
	}
	if n.Removing {
		words = append(words, "removing")
	} else if n.Drained {
		words = append(words, "drained")
	}
	return strings.Join(words, ",")
}
