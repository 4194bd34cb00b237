package main

import (
	"cmp"
	"fmt"

	"github.com/spf13/cobra"

	"holdfast/internal/operator/api"
)

func callCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "call CALL|GROUP", Short: "Show each leg of a call: its address, codec, encryption, loss and jitter", Args: cobra.ExactArgs(1),
		Long: "Show each leg of a call, named as 'holdfast sessions' lists it, or by its group.\n" +
			"PACKETS, LOST, JITTER and LAST PACKET are of what the leg has sent. MISSES is what its own reports say of what it is sent.",
	}
	client := newReporter(cmd)
	cmd.ValidArgsFunction = client.completeFrom("sessions", "identity")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		path, err := client.pathOfCall(cmd.Context(), args[0])
		if err != nil {
			return err
		}
		return report(cmd, client, path, writeCall)
	}
	return cmd
}

func writeCall(t table, call api.SessionDetail) {
	writeSessions(t, sessionList{Sessions: []api.Session{call.Session}})
	t.row()
	t.row("USER", "ADDRESS", "CODEC", "ENCRYPTION", "PACKETS", "LOST", "JITTER", "LAST PACKET", "MISSES")
	for _, l := range call.Legs {
		address, encryption, lost, last := cmp.Or(l.Address, "-"), "none", "0", "never"
		if l.Latched {
			address += " latched"
		}
		if !l.Reachable {
			address += " CANNOT HEAR"
		}
		if l.EndToEnd {
			encryption = "end to end"
		} else if l.Encrypted {
			encryption = "SRTP"
		}
		if l.Lost > 0 {
			lost = fmt.Sprintf("%d (%.1f%%)", l.Lost, 100*float64(l.Lost)/float64(l.Lost+l.Packets))
		}
		if !l.LastPacket.IsZero() {
			last = age(l.LastPacket) + " ago"
		}
		t.row(l.User, address, l.Codec, encryption, l.Packets, lost, fmt.Sprintf("%.1f ms", l.Jitter), last,
			fmt.Sprintf("%.0f%%", 100*l.ReportedLoss))
	}
}
