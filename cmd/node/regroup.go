package main

import (
	"cmp"
	"net/url"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"holdfast/internal/operator/api"
)

func regroupCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "regroup", Aliases: []string{"regroups"}, Short: "List the regroups, or patch groups together and undo that"}
	cmd.AddCommand(createRegroupCommand(), removeRegroupCommand())
	return reportCommand(cmd, "/v1/regroups", writeRegroups)
}

func writeRegroups(t table, list api.RegroupList) {
	if len(list.Regroups) == 0 {
		t.row("no regroups")
		return
	}
	t.row("REGROUP", "TYPE", "MADE BY", "FOR", "OF")
	for _, r := range list.Regroups {
		t.row(r.ID, r.Type, cmp.Or(r.User, r.Operator), age(r.Since), strings.Join(slices.Concat(r.Groups, r.Users), ", "))
	}
}

func createRegroupCommand() *cobra.Command {
	var q api.RegroupRequest
	cmd := &cobra.Command{
		Use: "create ID", Short: "Patch groups together, or make a temporary group of users", Args: cobra.ExactArgs(1),
		Long:    "Make a regroup with a new ID. Patched groups share its one call until it is removed. The groups of regrouped users go on.",
		Example: "  holdfast regroup create crash-a7 --groups fire-1,ambulance-3\n  holdfast regroup create divers --users ann,bob",
	}
	client, flags := newReporter(cmd), cmd.Flags()
	flags.StringSliceVar(&q.Groups, "groups", nil, "the `groups` to patch")
	flags.StringSliceVar(&q.Users, "users", nil, "or else the `users` to regroup")
	flags.StringVar(&q.PreconfiguredGroup, "like", "", "the `group` whose settings it gets (default: one of its own groups)")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		q.ID = args[0]
		return postAndShow(cmd, client, "/v1/regroups", q, func(t table, r api.Regroup) {
			writeRegroups(t, api.RegroupList{Regroups: []api.Regroup{r}})
		})
	}
	return cmd
}

func removeRegroupCommand() *cobra.Command {
	var client apiClient
	cmd := &cobra.Command{Use: "remove ID", Short: "Undo a regroup", Args: cobra.ExactArgs(1)}
	client.define(cmd.Flags())
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		return client.delete(cmd, "/v1/regroups/"+url.PathEscape(args[0]), "the regroup is removed")
	}
	return cmd
}
