package scenario

import (
	"context"
	"crypto/tls"
	"net"

	"github.com/spf13/cobra"

	"holdfast/bench/internal/harness"
	"holdfast/bench/internal/report"
	"holdfast/internal/client/phones"
	"holdfast/internal/testbed"
)

const connectionTarget = 50 // Kilobytes.

// connections measures what it costs a node to hold registered TLS clients.
type connections struct{ count int }

func (c *connections) Command() *cobra.Command {
	cmd := &cobra.Command{
		Use:         "connections",
		Short:       "The memory of a node that holds many TLS clients",
		Annotations: onlyLocal,
		Long: "Register each user on a TLS connection of its own to one node, and then ping each.\n\n" +
			"The figure is the growth of that node's resident memory, so it includes the registrations\n" +
			"and the garbage of the handshakes. Both programs need that many open files.",
	}
	CountFlag(cmd.Flags(), &c.count, "count", 15000, 1, "connections")
	return cmd
}

func (c *connections) Run(ctx context.Context, env *harness.Environment, r *report.Report) error {
	cluster, err := env.Start(ctx, harness.SystemOfUsers(c.count), func(cfg *testbed.Config) { cfg.Authority = testbed.NewAuthority() })
	if err != nil {
		return err
	}
	defer cluster.Close()
	node, clients := cluster.Nodes[0], make([]*phones.Terminal, c.count)
	defer func() {
		for _, t := range clients {
			if t != nil {
				t.Close()
			}
		}
	}()
	before, err := node.Usage()
	if err != nil {
		return err
	}
	config := cluster.Authority().Client(testbed.Domain)
	if err := harness.ForUsers(ctx, 0, c.count, func(ctx context.Context, user int) error {
		dialer := tls.Dialer{NetDialer: &net.Dialer{LocalAddr: &net.TCPAddr{IP: cluster.ClientAddress(user).AsSlice()}}, Config: config}
		conn, err := dialer.DialContext(ctx, "tcp", node.TLS.String())
		if err != nil {
			return err
		}
		clients[user] = phones.NewTerminal(conn, harness.Login(user), "TLS", 512)
		return clients[user].Register(ctx)
	}); err != nil {
		return err
	}
	if err := harness.ForUsers(ctx, 0, c.count, func(ctx context.Context, user int) error {
		return clients[user].Ping(ctx)
	}); err != nil {
		return err
	}
	after, err := node.Usage()
	if err != nil {
		return err
	}
	held, err := cluster.Total(ctx, "holdfast_sip_connections")
	r.Count("held", "connections held", int(held))
	r.Value("memory_each", "resident memory a connection", float64(after.RSS-before.RSS)/1e3/float64(c.count),
		"KB").WantAtMost(connectionTarget)
	r.Value("memory", "resident memory of the node", float64(after.RSS)/1e6, "MB")
	r.Value("cpu_each", "its CPU to connect and register one", report.Milliseconds(after.CPU-before.CPU)/float64(c.count), "ms")
	return err
}
