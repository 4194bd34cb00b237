// Command holdfast is the clustered MCPTT server, and the commands that operate it.
//
// serve.go runs a node. Its flags are in flags*.go, and config.go fills any flag from a variable or a file.
// Nearly every other command is a client of the HTTP API (client.go), in a file that is named for the command or its subject.
package main

import (
	"fmt"
	"os"
	"slices"

	"github.com/spf13/cobra"
)

const (
	defaultData = "holdfast-data"
	secretName  = "secret"
)

func main() {
	if err := rootCommand().Execute(); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}

func rootCommand() *cobra.Command {
	root := &cobra.Command{
		Use:   "holdfast",
		Short: "A clustered MCPTT server whose calls outlive their nodes",
		Long: "A clustered MCPTT server whose calls outlive their nodes.\n\n" +
			"To try it, run 'holdfast serve'. The commands that talk to a running cluster take --server and --token:\n\n" +
			"  export HOLDFAST_SERVER=http://127.0.0.1:8080 HOLDFAST_TOKEN=$(holdfast token)\n  holdfast status",
		SilenceUsage:  true,
		SilenceErrors: true,
		PersistentPreRunE: func(cmd *cobra.Command, _ []string) error {
			return fillFlags(cmd)
		},
	}
	root.PersistentFlags().String(configFlag, "", "a YAML `file` whose keys are the names of flags")
	section := func(title string, commands ...*cobra.Command) {
		root.AddGroup(&cobra.Group{ID: title, Title: title + ":"})
		for _, cmd := range commands {
			cmd.GroupID = title
			root.AddCommand(cmd)
		}
	}
	section("Running", slices.Concat([]*cobra.Command{serveCommand(), tokenCommand(), backupCommand(), restoreCommand()}, memberCommands())...)
	section("Provisioning", checkCommand(), applyCommand(), exportCommand(), importCommand(), signingKeysCommand())
	section("Watching", statusCommand(), sessionsCommand(), callCommand(), emergenciesCommand(), userCommand(), routeCommand(),
		traceCommand(), auditCommand(), eventsCommand())
	section("Looking up", listCommands()...)
	section("Recordings", recordingsCommand(), inquiryCommand())
	section("Stepping in", slices.Concat(
		[]*cobra.Command{acknowledgeCommand(), cancelCommand(), endCommand(), radioCommand()}, disableCommands())...)
	section("Dispatching", adHocCommand(), regroupCommand(), messageCommand(), remoteCommand(), affiliateCommand(), revokeFloorCommand())
	addVersion(root)
	explainUsage(root)
	return root
}

// explainUsage has every command say how it is used, when it is given the wrong arguments or flags.
func explainUsage(cmd *cobra.Command) {
	explain := func(cmd *cobra.Command, err error) error {
		if err == nil {
			return nil
		}
		return fmt.Errorf("%w\nusage: %s\n'%s --help' says more", err, cmd.UseLine(), cmd.CommandPath())
	}
	cmd.SetFlagErrorFunc(explain)
	if check := cmd.Args; check != nil {
		cmd.Args = func(cmd *cobra.Command, args []string) error { return explain(cmd, check(cmd, args)) }
	}
	for _, sub := range cmd.Commands() {
		explainUsage(sub)
	}
}
