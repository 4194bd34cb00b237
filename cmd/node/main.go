// Command holdfast is the clustered MCPTT server.
package main

import (
	"fmt"
	"os"
	"slices"

	"github.com/spf13/cobra"

	"holdfast/internal/area"
	"holdfast/internal/model"
	"holdfast/internal/provision"
)

const (
	defaultData = "holdfast-data"
	secretName  = "secret"
)

func main() {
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
	section("Provisioning", checkCommand(), applyCommand(), exportCommand(), importCommand())
	section("Watching", statusCommand(), sessionsCommand(), emergenciesCommand(), userCommand(), routeCommand(), traceCommand(), auditCommand())
	section("Stepping in", slices.Concat(orderCommands(), disableCommands(), []*cobra.Command{radioCommand()})...)
	addVersion(root)
	if err := root.Execute(); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}

func checkCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "check FILE",
		Short: "Check a provisioning file, and list every fault with its line",
		Args:  cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			p, warnings, err := provision.Load(args[0])
			if err != nil {
				return err
			}
			for _, warning := range warnings {
				cmd.PrintErrln(warning)
			}
			fmt.Printf("%s is good: %s, with %s\n", args[0], p.System.Domain, inventory(p))
			return nil
		},
	}
}

func inventory(p *model.Provisioning) string {
	users, groups := count(len(p.Users), "user", "users"), count(len(p.Groups), "group", "groups")
	if len(p.Aliases) == 0 {
		return users + " and " + groups
	}
	areas, points := 0, 0
	for _, a := range p.Aliases {
		areas += len(a.Areas)
		for _, each := range a.Areas {
			points += area.Points(each.Shape)
		}
	}
	return fmt.Sprintf("%s, %s, %s and %s of %d points", users, groups, count(len(p.Aliases), "alias", "aliases"), count(areas, "area", "areas"), points)
}

func count(n int, one, many string) string {
	if n == 1 {
		return "1 " + one
	}
	return fmt.Sprint(n, " ", many)
}
