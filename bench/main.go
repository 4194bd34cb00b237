// Command holdfast-bench loads a cluster as its clients would, and measures it.
//
// This package holds the flags that all commands share. Below it, internal/scenario holds the experiments,
// internal/harness starts servers, loads them and meters them, and internal/report shows the figures.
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

	"holdfast/bench/internal/harness"
	"holdfast/bench/internal/report"
	"holdfast/bench/internal/scenario"
	"holdfast/internal/testbed"
)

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
			"Each scenario starts a cluster of its own on loopback or with --network in namespaces, and removes it\n" +
			"afterwards. To load a running one, provision it with what --print-system prints, and name its\n" +
			"nodes with --server.\n" +
			"Server CPU is the sum over all nodes. A missed target is reported, and is not an error.",
		Example:           "  holdfast-bench setup --rate 500 --duration 30s\n  holdfast-bench voice --groups 5 --members 100 --json",
		SilenceUsage:      true,
		SilenceErrors:     true,
		CompletionOptions: cobra.CompletionOptions{DisableDefaultCmd: true},
	}
	env, flags := &harness.Environment{}, root.PersistentFlags()
	scenario.CountFlag(flags, &env.Nodes, "nodes", 3, 1, "nodes in the cluster")
	flags.StringVar(&env.Binary, "binary", "", "the server `program` (default: holdfast, beside this one)")
	asJSON := flags.Bool("json", false, "print the report as JSON")
	page := flags.String("html", "", "also write the report, with plots, to this `file`")
	showProgress := flags.Bool("progress", isTerminal(os.Stderr), "say on standard error how far the run has come")
	flags.StringSliceVar(&env.Servers, "server", nil, "load a running cluster: the `URLs` of the nodes to use")
	flags.StringVar(&env.Token, "token", "", "that cluster's `token` (default: HOLDFAST_TOKEN)")
	network := &scenario.NetworkFlags{}
	network.Define(flags)
	printSystem := flags.Bool("print-system", false, "only print the provisioning file that the scenario needs")

	for _, s := range scenario.All() {
		cmd := s.Command()
		cmd.Args = cobra.NoArgs
		cmd.RunE = func(cmd *cobra.Command, _ []string) error {
			if *printSystem {
				env.PrintSystem = cmd.OutOrStdout()
			}
			r, err := measure(cmd, s, env, network, *showProgress)
			if err == nil && *page != "" {
				err = r.SaveHTML(*page)
			}
			switch {
			case errors.Is(err, harness.ErrPrinted):
				return nil
			case err != nil:
				return err
			case *asJSON:
				return r.WriteJSON(cmd.OutOrStdout())
			}
			return r.WriteTable(cmd.OutOrStdout())
		}
		root.AddCommand(cmd)
	}
	return root
}

func measure(
	cmd *cobra.Command, s scenario.Scenario, env *harness.Environment, network *scenario.NetworkFlags, showProgress bool,
) (r *report.Report, err error) {
	if err := scenario.CheckEnvironment(cmd, env); err != nil {
		return nil, err
	}
	r = report.New(cmd.Name())
	if err := network.Apply(cmd, env, r); err != nil {
		return nil, err
	}
	ctx := cmd.Context()
	if showProgress {
		var erase func()
		ctx, erase = harness.WithProgress(ctx, cmd.ErrOrStderr())
		defer erase()
	}
	env.Token = cmp.Or(env.Token, os.Getenv("HOLDFAST_TOKEN"))
	if env.Binary == "" && !env.Remote() && env.PrintSystem == nil {
		env.Binary, err = testbed.InstalledBinary()
		if err != nil {
			return nil, err
		}
	}
	if env.Remote() {
		r.Settings["server"] = strings.Join(env.Servers, ",")
	} else {
		r.Settings["nodes"] = fmt.Sprint(env.Nodes)
	}
	cmd.LocalFlags().VisitAll(func(f *pflag.Flag) {
		if f.Name != "help" && f.Value.String() != "" {
			r.Settings[f.Name] = strings.Trim(f.Value.String(), "[]")
		}
	})
	err = s.Run(ctx, env, r)
	if cmd.Context().Err() != nil {
		err = errors.New("interrupted")
	}
	return r, err
}

func isTerminal(f *os.File) bool {
	info, err := f.Stat()
	return err == nil && info.Mode()&os.ModeCharDevice != 0
}
