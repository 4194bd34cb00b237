package main

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"holdfast/internal/api"
	"holdfast/internal/model"
)

type (
	sessionList   struct{ Sessions []api.Session }
	emergencyList struct{ Emergencies []api.Emergency }
)

// status has null for what could not be asked.
type status struct {
	api.Cluster
	Healthy     bool            `json:"healthy"`
	Problems    []string        `json:"problems"`
	Users       *int            `json:"users"`
	Groups      *int            `json:"groups"`
	Calls       *int            `json:"calls"`
	Emergencies []api.Emergency `json:"emergencies"`
}

func statusCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "status", Short: "Show how the cluster stands: nodes, calls and emergencies", Args: cobra.NoArgs,
		Long: "Show how the cluster stands: nodes, calls and emergencies.\nIt exits with 1 if a node is down or a shard does not answer.",
	}
	a := ask(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		s := status{Problems: []string{}}
		if err := a.get(cmd.Context(), "/v1/cluster", &s.Cluster); err != nil {
			return err
		}
		for _, n := range s.Nodes {
			if !n.Alive {
				s.Problems = append(s.Problems, n.Name+" is down")
			}
		}
		answers := func(path string, answer any) bool {
			err := a.get(cmd.Context(), path, answer)
			if err != nil && !slices.Contains(s.Problems, err.Error()) {
				s.Problems = append(s.Problems, err.Error())
			}
			return err == nil
		}
		var users, groups struct{ Total *int }
		var calls sessionList
		var emergencies emergencyList
		_ = answers("/v1/users?limit=1", &users) && answers("/v1/groups?limit=1", &groups)
		if answers("/v1/sessions", &calls) && answers("/v1/emergencies", &emergencies) {
			s.Calls = new(len(calls.Sessions))
		}
		s.Users, s.Groups, s.Emergencies, s.Healthy = users.Total, groups.Total, emergencies.Emergencies, len(s.Problems) == 0
		if err := show(cmd, a, s, writeStatus); err != nil || s.Healthy {
			return err
		}
		return errors.New("not healthy: " + strings.Join(s.Problems, "; "))
	}
	return cmd
}

func writeStatus(t table, s status) {
	facts := []string{count(len(s.Nodes), "node", "nodes"), count(len(s.Shards), "shard", "shards")}
	if s.Users != nil && s.Groups != nil {
		facts = append(facts, count(*s.Users, "user", "users"), count(*s.Groups, "group", "groups"))
	}
	if s.Calls != nil {
		facts = append(facts, count(*s.Calls, "call", "calls"), count(len(s.Emergencies), "emergency", "emergencies"))
	}
	t.row(strings.Join(facts, ", "))
	t.row()
	writeNodes(t, s.Cluster)
	if len(s.Emergencies) > 0 {
		t.row()
		writeEmergencies(t, emergencyList{s.Emergencies})
	}
}

func sessionsCommand() *cobra.Command {
	return reportCommand(&cobra.Command{Use: "sessions", Short: "List the calls, and who is talking"}, "/v1/sessions", writeSessions)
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
		t.row("No calls.")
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
		t.row(callName(s.Identity), s.Type, cmp.Or(s.Group, strings.Join(s.Participants, " ")), state, s.Node, len(s.Participants), cmp.Or(s.Talker, "-"))
	}
}

func emergenciesCommand() *cobra.Command {
	return reportCommand(&cobra.Command{Use: "emergencies", Short: "List the emergencies and alerts, the gravest first"}, "/v1/emergencies", writeEmergencies)
}

func writeEmergencies(t table, list emergencyList) {
	if len(list.Emergencies) == 0 {
		t.row("No emergencies.")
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
		t.row(strings.ToUpper(e.Level), cmp.Or(e.Group, "-"), callName(e.Session), cmp.Or(e.By, "-"), since, reached, cmp.Or(strings.Join(e.Alerts, " "), "-"))
	}
}

func orderCommands() []*cobra.Command {
	var client apiClient
	order := func(cmd *cobra.Command, path, outcome string) error {
		err := client.call(cmd.Context(), http.MethodDelete, path, &json.RawMessage{})
		if err == nil {
			fmt.Println(outcome)
		}
		return err
	}
	end := &cobra.Command{
		Use: "end CALL", Short: "End a call", Args: cobra.ExactArgs(1),
		Long:              "End a call, named as 'holdfast sessions' lists it. A group's emergency outlives its call: see 'holdfast cancel'.",
		ValidArgsFunction: client.completing("/v1/sessions?", "sessions", "identity"),
		RunE: func(cmd *cobra.Command, args []string) error {
			return order(cmd, "/v1/sessions/"+url.PathEscape(args[0]), "ended the call")
		},
	}
	var alerts bool
	cancel := &cobra.Command{
		Use: "cancel GROUP|CALL", Short: "Cancel an emergency or imminent peril, or a group's alerts", Args: cobra.ExactArgs(1),
		Example:           "  holdfast cancel fire-1\n  holdfast cancel fire-1 --alerts\n  holdfast cancel 5f0c41d27be09a13",
		ValidArgsFunction: client.completing("/v1/emergencies?", "emergencies", "group"),
		RunE: func(cmd *cobra.Command, args []string) error {
			owner := "/v1/groups/"
			switch id := args[0]; {
			case alerts:
				return order(cmd, owner+url.PathEscape(id)+"/alerts", "cancelled the alerts")
			case api.SessionNamed(id) != 0:
				owner = "/v1/sessions/"
			}
			return order(cmd, owner+url.PathEscape(args[0])+"/emergency", "cancelled the emergency; any alerts stand until 'holdfast cancel --alerts'")
		},
	}
	cancel.Flags().BoolVar(&alerts, "alerts", false, "cancel the group's alerts instead")
	client.define(end.Flags())
	client.define(cancel.Flags())
	return []*cobra.Command{cancel, end}
}
