package main

import (
	"fmt"

	"github.com/spf13/cobra"

	"holdfast/internal/directory/area"
	"holdfast/internal/model"
	"holdfast/internal/operator/provision"
)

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
			fmt.Printf("%s is good: %s, with %s\n", args[0], p.System.Domain, summariseCounts(p))
			return nil
		},
	}
}

func summariseCounts(p *model.Provisioning) string {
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
	return fmt.Sprintf("%s, %s, %s and %s of %d points", users, groups, count(len(p.Aliases), "alias", "aliases"),
		count(areas, "area", "areas"), points)
}
