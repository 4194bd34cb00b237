package main

import (
	"fmt"
	"net/http"
	"net/url"
	"strings"

	"github.com/spf13/cobra"

	"holdfast/internal/operator/api"
)

func remoteCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "remote", Short: "Have a user's radio make a call, select a group or call back",
		Long: "Ask something of a user's radio, in another user's name. The radio's answer is in 'holdfast audit --kind remote-answered'.",
	}
	cmd.AddCommand(
		remoteRequestCommand("group-call USER GROUP", "Have the radio call a group that its user is affiliated to"),
		remoteRequestCommand("private-call USER CALLEE", "Have the radio call another user"),
		remoteRequestCommand("group-change USER GROUP", "Have the radio select another group"),
		remoteRequestCommand("call-back USER", "Ask the user to call the sender"),
		remoteRequestCommand("cancel-call-back USER", "Withdraw that request"),
	)
	return cmd
}

// remoteRequestCommand takes the kind of request, and its arguments, from the command's usage.
func remoteRequestCommand(use, short string) *cobra.Command {
	var client apiClient
	words := strings.Fields(use)
	q := api.RemoteRequest{Kind: words[0]}
	cmd := &cobra.Command{Use: use, Short: short, Args: cobra.ExactArgs(len(words) - 1)}
	cmd.Flags().StringVar(&q.From, "from", "", "the `user` who asks, and needs the right to")
	switch q.Kind {
	case "group-call", "private-call":
		cmd.Flags().BoolVar(&q.Silent, "silent", false, "ask that the radio not tell its user")
	case "call-back":
		cmd.Flags().StringVar(&q.Urgency, "urgency", "normal", "low, normal or high")
	}
	client.define(cmd.Flags())
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if q.From == "" {
			return errNoSender
		}
		q.To = args[0]
		switch words[len(words)-1] {
		case "GROUP":
			q.Group = args[1]
		case "CALLEE":
			q.Callee = args[1]
		}
		if err := client.postJSON(cmd, "/v1/remote-requests", q, &struct{}{}); err != nil {
			return err
		}
		fmt.Fprintln(cmd.OutOrStdout(), "the request is on its way to the radio")
		return nil
	}
	return cmd
}

func affiliateCommand() *cobra.Command {
	var client apiClient
	var remove bool
	cmd := &cobra.Command{
		Use: "affiliate USER GROUP", Short: "Affiliate a member to a group, or end that", Args: cobra.ExactArgs(2),
		RunE: func(cmd *cobra.Command, args []string) error {
			path := "/v1/groups/" + url.PathEscape(args[1]) + "/affiliated/" + url.PathEscape(args[0])
			if remove {
				return client.delete(cmd, path, "the user is not affiliated")
			}
			if err := client.call(cmd.Context(), http.MethodPut, path, nil, &struct{}{}); err != nil {
				return err
			}
			fmt.Fprintln(cmd.OutOrStdout(), "the user is affiliated")
			return nil
		},
	}
	cmd.Flags().BoolVar(&remove, "remove", false, "end the affiliation, which takes the user out of the group's call")
	client.define(cmd.Flags())
	return cmd
}

func revokeFloorCommand() *cobra.Command {
	var client apiClient
	cmd := &cobra.Command{
		Use: "revoke-floor CALL", Short: "Take the floor from whoever is talking in a call", Args: cobra.ExactArgs(1),
		ValidArgsFunction: client.completeFrom("sessions", "identity"),
		RunE: func(cmd *cobra.Command, args []string) error {
			return client.delete(cmd, "/v1/sessions/"+url.PathEscape(args[0])+"/floor", "the talker has been told to stop, and has 3 s to")
		},
	}
	client.define(cmd.Flags())
	return cmd
}
