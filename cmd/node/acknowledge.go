package main

import (
	"fmt"
	"net/http"
	"net/url"

	"github.com/spf13/cobra"

	"holdfast/internal/operator/api"
)

func acknowledgeCommand() *cobra.Command {
	var client apiClient
	var user string
	cmd := &cobra.Command{
		Use: "acknowledge GROUP|CALL", Short: "Say that an emergency has been seen, which silences every console", Args: cobra.ExactArgs(1),
		Example:           "  holdfast acknowledge fire-1 --user dispatcher",
		ValidArgsFunction: client.completeFrom("emergencies", "group"),
		RunE: func(cmd *cobra.Command, args []string) error {
			owner := "/v1/groups/"
			if api.SessionNamed(args[0]) != 0 {
				owner = "/v1/sessions/"
			}
			path := owner + url.PathEscape(args[0]) + "/acknowledgement"
			if user != "" {
				path += "?user=" + url.QueryEscape(user)
			}
			if err := client.call(cmd.Context(), http.MethodPost, path, nil, &struct{}{}); err != nil {
				return err
			}
			fmt.Fprintln(cmd.OutOrStdout(), "acknowledged; the emergency stands until it is cancelled")
			return nil
		},
	}
	cmd.Flags().StringVar(&user, "user", "", "the `ID` of the dispatcher who has seen it")
	client.define(cmd.Flags())
	return cmd
}
