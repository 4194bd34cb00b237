// Command holdfast is the clustered MCPTT server.
package main

import (
	"fmt"
	"os"
	"path/filepath"

	"github.com/spf13/cobra"

	"holdfast/internal/area"
	"holdfast/internal/model"
	"holdfast/internal/provision"
	"holdfast/internal/secret"
)

const (
	defaultData = "holdfast-data"
	secretName  = "secret"
)

func main() {
	root := &cobra.Command{
		Use:           "holdfast",
		Short:         "A clustered MCPTT server whose calls outlive their nodes",
		SilenceUsage:  true,
		SilenceErrors: true,
		PersistentPreRunE: func(cmd *cobra.Command, _ []string) error {
			return fillFlags(cmd)
		},
	}
	root.PersistentFlags().String(configFlag, "", "a YAML `file` whose keys are the names of flags")
	root.AddCommand(serveCommand(), checkCommand(), routeCommand(), auditCommand(), tokenCommand())
	addVersion(root)
	root.AddCommand(append(memberCommands(), backupCommand(), restoreCommand())...)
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

func tokenCommand() *cobra.Command {
	var file string
	cmd := &cobra.Command{
		Use:   "token",
		Short: "Print the bearer token of the HTTP API",
		Args:  cobra.NoArgs,
		RunE: func(*cobra.Command, []string) error {
			key, err := secret.Load(file)
			if err == nil {
				fmt.Println(secret.Token(key))
			}
			return err
		},
	}
	cmd.Flags().StringVar(&file, "secret-file", filepath.Join(defaultData, secretName), "the `file` with the cluster secret")
	return cmd
}
