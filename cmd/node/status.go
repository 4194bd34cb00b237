package main

import (
	"context"
	"errors"
	"net/http"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"holdfast/internal/operator/api"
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
	// Missing has the shards whose calls and emergencies are not all known.
	Missing []int `json:"missing_shards,omitempty"`
	// Warnings harm no call, and so leave it healthy. Silent has the nodes that are up, and did not tell theirs.
	Warnings []api.Warning `json:"warnings"`
	Silent   []string      `json:"warnings_unknown,omitempty"`
}

func statusCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "status", Short: "Show how the cluster stands: nodes, calls and emergencies", Args: cobra.NoArgs,
		Long: "Show how the cluster stands: nodes, calls and emergencies.\n" +
			"It exits with 1 if a node is down or isolated, or a shard does not answer.\n" +
			"It also warns of a full disk for recordings, a recorder that is down and a webhook that is behind. Those do not make it fail.",
	}
	client := newReporter(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		s := status{Problems: []string{}}
		if err := client.get(cmd.Context(), "/v1/cluster", &s.Cluster); err != nil {
			return err
		}
		for _, n := range s.Nodes {
			switch {
			case !n.Alive:
				s.Problems = append(s.Problems, n.Name+" is down")
			case n.Isolated:
				s.Problems = append(s.Problems, n.Name+" is isolated: it serves without a quorum")
			case n.SteppedBack:
				s.Problems = append(s.Problems, n.Name+" is cut off from a majority that serves, and has stepped back")
			}
		}
		noted := func(found bool, err error) bool {
			if err != nil && !slices.Contains(s.Problems, err.Error()) {
				s.Problems = append(s.Problems, err.Error())
			}
			return found
		}
		answers := func(path string, answer any) bool {
			err := client.get(cmd.Context(), path, answer)
			return noted(err == nil, err)
		}
		gathers := func(path string, answer any) bool { return noted(client.gather(cmd.Context(), path, answer)) }
		var users, groups struct{ Total *int }
		var calls sessionList
		var emergencies emergencyList
		_ = answers("/v1/users?limit=1", &users) && answers("/v1/groups?limit=1", &groups)
		if gathers("/v1/sessions", &calls) && gathers("/v1/emergencies", &emergencies) {
			s.Calls = new(len(calls.Sessions))
			s.Missing = slices.Compact(slices.Sorted(slices.Values(slices.Concat(calls.Missing, emergencies.Missing))))
		}
		noted(true, s.askWarnings(cmd.Context(), client))
		s.Users, s.Groups, s.Emergencies, s.Healthy = users.Total, groups.Total, emergencies.Emergencies, len(s.Problems) == 0
		if err := show(cmd, client, s, writeStatus); err != nil || s.Healthy {
			return err
		}
		return errors.New("not healthy: " + strings.Join(s.Problems, "; "))
	}
	return cmd
}

// askWarnings goes without them for an agency's token, which may not see them, and for a node of the first release, which has none.
func (s *status) askWarnings(ctx context.Context, client *reporter) error {
	var answer api.WarningList
	err := client.get(ctx, "/v1/warnings", &answer)
	if isRefusedWith(err, http.StatusForbidden) || isRefusedWith(err, http.StatusNotFound) {
		return nil
	}
	s.Warnings = answer.Warnings
	for _, n := range s.Nodes {
		if n.Alive && slices.Contains(answer.MissingNodes, n.Name) {
			s.Silent = append(s.Silent, n.Name)
		}
	}
	return err
}

// countKnown never gives a number as the cluster's while a shard is missing.
func (s status) countKnown(n int, one, many string) string {
	switch {
	case len(s.Missing) == 0:
		return count(n, one, many)
	case n == 0:
		return "an unknown number of " + many
	}
	return count(n, one, many) + " known here"
}

func writeStatus(t table, s status) {
	facts := []string{count(len(s.Nodes), "node", "nodes"), count(len(s.Shards), "shard", "shards")}
	if s.Users != nil && s.Groups != nil {
		facts = append(facts, count(*s.Users, "user", "users"), count(*s.Groups, "group", "groups"))
	}
	if s.Calls != nil {
		facts = append(facts, s.countKnown(*s.Calls, "call", "calls"), s.countKnown(len(s.Emergencies), "emergency", "emergencies"))
	}
	t.row(strings.Join(facts, ", "))
	t.row()
	writeNodes(t, s.Cluster)
	if len(s.Warnings)+len(s.Silent) > 0 {
		t.row()
	}
	for _, w := range s.Warnings {
		t.row("WARNING: " + w.Node + ": " + w.Cause)
	}
	for _, name := range s.Silent {
		t.row("WARNING: " + name + ": it did not say in time whether it has any warnings")
	}
	if len(s.Emergencies) > 0 {
		t.row()
		writeEmergencies(t, emergencyList{Emergencies: s.Emergencies})
	}
}
