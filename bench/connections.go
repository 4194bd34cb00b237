package main

import (
	"context"
	"crypto/tls"
	"net"

	"github.com/spf13/cobra"

	"holdfast/internal/testbed"
)

const connectionTarget = 50 // Kilobytes.

// connections measures what it costs a node to hold registered TLS clients.
type connections struct{ count int }

func (c *connections) command() *cobra.Command {
	cmd := &cobra.Command{
		Use:         "connections",
		Short:       "The memory of a node that holds many TLS clients",
		Annotations: onlyLocal,
		Long: "Register each user on a TLS connection of its own to one node, and then ping each.\n\n" +
			"The figure is the growth of that node's resident memory, so it includes the registrations\n" +
			"and the garbage of the handshakes. Both programs need that many open files.",
	}
	countFlag(cmd.Flags(), &c.count, "count", 15000, 1, "connections")
	return cmd
}

func (c *connections) run(ctx context.Context, l *lab, r *report) error {
	rig, err := l.start(ctx, systemOfUsers(c.count), func(cfg *testbed.Config) { cfg.Authority = testbed.NewAuthority() })
	if err != nil {
		return err
	}
	defer rig.close()
	node, clients := rig.Nodes[0], make([]*terminal, c.count)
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
	config := rig.Authority().Client(testbed.Domain)
	if err := forUsers(ctx, 0, c.count, func(ctx context.Context, user int) error {
		dialer := tls.Dialer{NetDialer: &net.Dialer{LocalAddr: &net.TCPAddr{IP: rig.ClientAddress(user).AsSlice()}}, Config: config}
		conn, err := dialer.DialContext(ctx, "tcp", node.TLS.String())
		if err != nil {
			return err
		}
		clients[user] = newTerminal(conn, user, "TLS", 512)
		return clients[user].register(ctx)
	}); err != nil {
		return err
	}
	if err := forUsers(ctx, 0, c.count, func(ctx context.Context, user int) error {
		t := clients[user]
		defer context.AfterFunc(ctx, func() { t.Close() })()
		if _, err := t.Write([]byte("\r\n\r\n")); err != nil {
			return err
		}
		_, err := t.in.ReadSlice('\n')
		return err
	}); err != nil {
		return err
	}
	after, err := node.Usage()
	if err != nil {
		return err
	}
	held, err := rig.total(ctx, "holdfast_sip_connections")
	r.count("held", "connections held", int(held))
	r.value("memory_each", "resident memory a connection", float64(after.RSS-before.RSS)/1e3/float64(c.count), "KB").wantAtMost(connectionTarget)
	r.value("memory", "resident memory of the node", float64(after.RSS)/1e6, "MB")
	r.value("cpu_each", "its CPU to connect and register one", milliseconds(after.CPU-before.CPU)/float64(c.count), "ms")
	return err
}
