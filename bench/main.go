// Command holdfast-bench loads a cluster as its clients would, and measures it.
//
// A [scenario] starts what it needs from a [lab], and writes figures into a [report].
// It knows nothing of how they are shown.
package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"strings"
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
			"Each scenario starts a cluster of its own on loopback, and removes it afterwards. To load a\n" +
			"running one, provision it with what --print-system prints, and name its nodes with --server.\n" +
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
	page := flags.String("html", "", "also write the report, with plots, to this `file`")
	showProgress := flags.Bool("progress", isTerminal(os.Stderr), "say on standard error how far the run has come")
	flags.StringSliceVar(&l.servers, "server", nil, "load a running cluster: the `URLs` of the nodes to use")
	flags.StringVar(&l.token, "token", "", "that cluster's `token` (default: HOLDFAST_TOKEN)")
	printSystem := flags.Bool("print-system", false, "only print the provisioning file that the scenario needs")

	for _, s := range []scenario{&setup{}, &refer{}, &voice{}, &emergency{}, &failover{}, &location{}, &idle{}, &overload{}, &connections{}, &chaos{}, &compare{}, &storm{}, &floor{}, &soak{}, &memory{}} {
		cmd := s.command()
		cmd.Args = cobra.NoArgs
		cmd.RunE = func(cmd *cobra.Command, _ []string) error {
			if *printSystem {
				l.printSystem = cmd.OutOrStdout()
			}
			r, err := measure(cmd, s, l, *showProgress)
			if err == nil && *page != "" {
				err = r.save(*page)
			}
			switch {
			case errors.Is(err, errPrinted):
				return nil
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

func measure(cmd *cobra.Command, s scenario, l *lab, showProgress bool) (r *report, err error) {
	if (l.remote() || l.printSystem != nil) && cmd.Annotations["local"] != "" {
		return nil, errNeedsLocal(cmd.Name())
	}
	ctx := cmd.Context()
	if showProgress {
		var erase func()
		ctx, erase = withProgress(ctx, cmd.ErrOrStderr())
		defer erase()
	}
	l.token = cmp.Or(l.token, os.Getenv("HOLDFAST_TOKEN"))
	if l.binary == "" && !l.remote() && l.printSystem == nil {
		if l.binary, err = testbed.Beside(); err != nil {
			return nil, err
		}
	}
	r = newReport(cmd.Name())
	if l.remote() {
		r.Settings["server"] = strings.Join(l.servers, ",")
	} else {
		r.Settings["nodes"] = fmt.Sprint(l.nodes)
	}
	cmd.LocalFlags().VisitAll(func(f *pflag.Flag) {
		if f.Name != "help" && f.Value.String() != "" {
			r.Settings[f.Name] = strings.Trim(f.Value.String(), "[]")
		}
	})
	err = s.run(ctx, l, r)
	if cmd.Context().Err() != nil {
		err = errors.New("interrupted")
	}
	return r, err
}

func isTerminal(f *os.File) bool {
	info, err := f.Stat()
	return err == nil && info.Mode()&os.ModeCharDevice != 0
}
