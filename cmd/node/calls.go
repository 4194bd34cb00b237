package main

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"net/url"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"holdfast/internal/model"
	"holdfast/internal/operator/api"
)

type (
	sessionList struct {
		Sessions []api.Session
		Missing  []int `json:"missing_shards"`
	}
	emergencyList struct {
		Emergencies []api.Emergency
		Missing     []int `json:"missing_shards"`
	}
)

// gatheredCommand is reportCommand for a route that asks every shard. If some do not answer, it shows what is known, and still fails.
func gatheredCommand[T any](cmd *cobra.Command, path string, write func(table, T)) *cobra.Command {
	client := newReporter(cmd)
	cmd.Args, cmd.ValidArgsFunction = cobra.NoArgs, cobra.NoFileCompletions
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		var answer json.RawMessage
		found, incomplete := client.gather(cmd.Context(), path, &answer)
		if !found {
			return incomplete
		}
		return errors.Join(show(cmd, client, answer, write), incomplete)
	}
	return cmd
}

// gather gets the whole answer of such a route, or else a part, and then says what that lacks.
func (c *apiClient) gather(ctx context.Context, path string, answer any) (found bool, incomplete error) {
	err := c.get(ctx, path, answer)
	if _, unanswered := errors.AsType[unansweredError](err); err == nil || unanswered {
		return err == nil, err
	}
	var part json.RawMessage
	var lacks sessionList
	if c.get(ctx, path+"?partial=true", &part) != nil || errors.Join(json.Unmarshal(part, answer), json.Unmarshal(part, &lacks)) != nil {
		return false, err
	}
	if len(lacks.Missing) == 0 {
		return true, nil
	}
	return true, fmt.Errorf("the shards %v have no leader, so only what this node can reach is shown of them", lacks.Missing)
}

// noneKnown never says that there is none of something while a shard is missing.
func noneKnown(what string, missing []int) string {
	if len(missing) > 0 {
		return "No " + what + " are known here. There may be some elsewhere."
	}
	return "No " + what + "."
}

func sessionsCommand() *cobra.Command {
	return gatheredCommand(&cobra.Command{Use: "sessions", Short: "List the calls, and who is talking"}, "/v1/sessions", writeSessions)
}

// callName is as much of a session identity as 'holdfast end' needs.
func callName(identity string) string {
	if identity == "" {
		return "-"
	}
	return model.FormatID(model.SessionIn(identity))
}

func writeSessions(t table, list sessionList) {
	if len(list.Sessions) == 0 {
		t.row(noneKnown("calls", list.Missing))
		return
	}
	t.row("CALL", "TYPE", "GROUP OR PARTIES", "STATE", "NODE", "IN", "TALKER")
	for _, s := range list.Sessions {
		state := "normal"
		if s.Emergency {
			state = "EMERGENCY"
		} else if s.ImminentPeril {
			state = "IMMINENT PERIL"
		}
		if s.Stale {
			state = "stale, was " + strings.ToLower(state)
		}
		parties := cmp.Or(s.Group, strings.Join(s.Participants, " "))
		t.row(callName(s.Identity), s.Type, parties, state, s.Node, len(s.Participants), cmp.Or(s.Talker, "-"))
	}
	if slices.ContainsFunc(list.Sessions, func(s api.Session) bool { return s.Stale }) {
		t.row("A stale call was up before the quorum was lost, and shows its state and its users as they were then.")
	}
}

func emergenciesCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "emergencies", Short: "List the emergencies and alerts, the gravest first"}
	return gatheredCommand(cmd, "/v1/emergencies", writeEmergencies)
}

func writeEmergencies(t table, list emergencyList) {
	if len(list.Emergencies) == 0 {
		t.row(noneKnown("emergencies", list.Missing))
		return
	}
	t.row("LEVEL", "GROUP", "CALL", "RAISED BY", "FOR", "REACHED", "ALERTS")
	for _, e := range list.Emergencies {
		since, reached := "-", fmt.Sprint(e.Reached)
		if e.Since != nil {
			since = age(*e.Since)
		}
		if e.Reached == 0 {
			reached = "NOBODY"
		}
		alerts := cmp.Or(strings.Join(e.Alerts, " "), "-")
		t.row(strings.ToUpper(e.Level), cmp.Or(e.Group, "-"), callName(e.Session), cmp.Or(e.By, "-"), since, reached, alerts)
	}
	for _, e := range list.Emergencies {
		where := cmp.Or(e.Group, "call "+callName(e.Session))
		for _, user := range slices.Sorted(maps.Keys(e.Positions)) {
			t.row(fmt.Sprintf("In %s, %s raised it at %v", where, user, e.Positions[user]))
		}
		if e.Acknowledged != nil {
			t.row(fmt.Sprintf("In %s, acknowledged by %s", where, cmp.Or(e.Acknowledged.User, e.Acknowledged.Operator)))
		}
		if len(e.Unreached) > 0 {
			t.row(fmt.Sprintf("In %s, NOT REACHED: %s", where, firstOf(e.Unreached)))
		}
		if len(e.CannotHear) > 0 {
			t.row(fmt.Sprintf("In %s, told but CANNOT HEAR: %s", where, firstOf(e.CannotHear)))
		}
	}
}

// firstOf returns as many users as fit a few lines.
func firstOf(users []string) string {
	const most = 10
	if len(users) <= most {
		return strings.Join(users, " ")
	}
	return fmt.Sprintf("%s and %d more, whom --json lists", strings.Join(users[:most], " "), len(users)-most)
}

func endCommand() *cobra.Command {
	var client apiClient
	cmd := &cobra.Command{
		Use: "end CALL|GROUP", Short: "End a call", Args: cobra.ExactArgs(1),
		Long: "End a call, named as 'holdfast sessions' lists it, or by its group.\n" +
			"A group's emergency outlives its call: see 'holdfast cancel'.",
		ValidArgsFunction: client.completeFrom("sessions", "identity"),
		RunE: func(cmd *cobra.Command, args []string) error {
			path, err := client.pathOfCall(cmd.Context(), args[0])
			if err != nil {
				return err
			}
			return client.delete(cmd, path, "ended the call")
		},
	}
	client.define(cmd.Flags())
	return cmd
}

func cancelCommand() *cobra.Command {
	var client apiClient
	var alerts bool
	cmd := &cobra.Command{
		Use: "cancel GROUP|CALL", Short: "Cancel an emergency or imminent peril, or a group's alerts", Args: cobra.ExactArgs(1),
		Example:           "  holdfast cancel fire-1\n  holdfast cancel fire-1 --alerts\n  holdfast cancel 5f0c41d27be09a13",
		ValidArgsFunction: client.completeFrom("emergencies", "group"),
		RunE: func(cmd *cobra.Command, args []string) error {
			owner := "/v1/groups/" + url.PathEscape(args[0])
			switch {
			case alerts:
				return client.delete(cmd, owner+"/alerts", "cancelled the alerts")
			case api.SessionNamed(args[0]) != 0:
				owner = "/v1/sessions/" + url.PathEscape(args[0])
			}
			const done = "cancelled the emergency; an alert, if there is one, stands until 'holdfast cancel GROUP --alerts'"
			return client.delete(cmd, owner+"/emergency", done)
		},
	}
	cmd.Flags().BoolVar(&alerts, "alerts", false, "cancel the group's alerts instead")
	client.define(cmd.Flags())
	return cmd
}
