package main

import (
	"net/url"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
)

func auditCommand() *cobra.Command {
	var client apiClient
	choice := pflag.NewFlagSet("", pflag.ContinueOnError) // Each flag is a parameter of the route.
	choice.String("user", "", "only events by or about this user or alias: an `ID`, or a bare name")
	choice.String("group", "", "only events in this group: an `ID`, or a bare name")
	defineTime(choice, "from", "the earliest `time`: "+timeForms)
	defineTime(choice, "to", "the `time` before which to stop, likewise")
	choice.String("kind", "", "only these `kinds`, such as emergency-raised,alert-raised")
	choice.String("format", "json", "`format`: json, csv, or table for people")
	choice.Bool("local", false, "export what the node has, even if a shard cannot be asked for the rest")
	cmd := &cobra.Command{
		Use:   "audit",
		Short: "Export the audit trail: calls, talk bursts, emergencies, aliases and provisioning",
		Example: "  holdfast audit --group fire-1 --from 2h --format csv > fire-1.csv\n" +
			"  holdfast audit --user ann --from 'yesterday 14:00' --format table",
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			query := queryOf(choice)
			if query.Get("format") == "table" {
				query.Del("format")
				return printAuditTable(cmd, &client, "/v1/audit?"+query.Encode())
			}
			_, err := client.download(cmd, "/v1/audit?"+query.Encode())
			return err
		},
	}
	cmd.Flags().AddFlagSet(choice)
	client.define(cmd.Flags())
	return cmd
}

// queryOf makes a parameter of each flag that does not have its default.
func queryOf(flags *pflag.FlagSet) url.Values {
	query := url.Values{}
	flags.VisitAll(func(f *pflag.Flag) {
		if value := f.Value.String(); value != f.DefValue {
			query.Set(f.Name, value)
		}
	})
	return query
}
