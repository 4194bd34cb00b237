// Command holdfast-bench loads a cluster as its clients would, and measures it.
//
// A [scenario] starts what it needs from a [lab], and writes figures into a [report].
// It knows nothing of how they are shown.
package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"syscall"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"holdfast/internal/testbed"
)

// scenario is one experiment, and one subcommand.
type scenario interface {
	// command describes the scenario, and binds flags to its settings.
	command() *cobra.Command
	run(context.Context, *lab, *report) error
}

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	err := rootCommand().ExecuteContext(ctx)
	stop()
	if err != nil {
		fmt.Fprintln(os.Stderr, "holdfast-bench:", err)
		os.Exit(1)
	}
}

func rootCommand() *cobra.Command {
	root := &cobra.Command{
		Use:   "holdfast-bench",
		Short: "Load a Holdfast cluster as its clients would, and measure it",
		Long: "Load a Holdfast cluster as its clients would, and measure it.\n\n" +
			"Each scenario starts a cluster of its own on loopback, and removes it afterwards.\n" +
			"Server CPU is the sum over all nodes. A missed target is reported, and is not an error.",
		Example:           "  holdfast-bench setup --rate 500 --duration 30s\n  holdfast-bench voice --groups 5 --members 100 --json",
		SilenceUsage:      true,
		SilenceErrors:     true,
		CompletionOptions: cobra.CompletionOptions{DisableDefaultCmd: true},
	}
	l, flags := &lab{}, root.PersistentFlags()
	countFlag(flags, &l.nodes, "nodes", 3, 1, "nodes in the cluster")
	flags.StringVar(&l.binary, "binary", "", "the server `program` (default: holdfast, beside this one)")
	asJSON := flags.Bool("json", false, "print the report as JSON")

	for _, s := range []scenario{&setup{}, &refer{}, &voice{}, &emergency{}, &failover{}, &location{}, &idle{}, &overload{}, &connections{}, &chaos{}, &compare{}} {
		cmd := s.command()
		cmd.Args = cobra.NoArgs
		cmd.RunE = func(cmd *cobra.Command, _ []string) error {
			r, err := measure(cmd, s, l)
			switch {
			case err != nil:
				return err
			case *asJSON:
				return r.writeJSON(cmd.OutOrStdout())
			}
			return r.writeTable(cmd.OutOrStdout())
		}
		root.AddCommand(cmd)
	}
	return root
}

func measure(cmd *cobra.Command, s scenario, l *lab) (r *report, err error) {
	if l.binary == "" {
		if l.binary, err = testbed.Beside(); err != nil {
			return nil, err
		}
	}
	r = newReport(cmd.Name())
	r.Settings["nodes"] = fmt.Sprint(l.nodes)
	cmd.LocalFlags().VisitAll(func(f *pflag.Flag) {
		if f.Name != "help" {
			r.Settings[f.Name] = f.Value.String()
		}
	})
	err = s.run(cmd.Context(), l, r)
	if cmd.Context().Err() != nil {
		err = errors.New("interrupted")
	}
	return r, err
}
