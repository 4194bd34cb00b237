package main

import (
	"cmp"
	"encoding/json"
	"fmt"
	"net/url"
	"slices"
	"strings"

	"github.com/spf13/cobra"
)

// pageSize keeps each request of a long list short.
const pageSize = 1000

// listCommand lists one of the API's collections, a page at a time.
func listCommand[T any](key, searched string, write func(table, []T)) *cobra.Command {
	cmd := &cobra.Command{
		Use: key + " [SEARCH]", Short: "List the " + key + ", or those whose " + searched + " has some text", Args: cobra.MaximumNArgs(1),
		ValidArgsFunction: cobra.NoFileCompletions,
	}
	client := newReporter(cmd)
	search := cmd.Flags().String("search", "", "the same as SEARCH: `text` to find, in any letter case")
	agency := cmd.Flags().String("agency", "", "list only what belongs to the agency with this `name`, or with none to no agency")
	limit := cmd.Flags().Uint("limit", pageSize, "list at most this `number`, or all for 0")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		entries := []json.RawMessage{}
		query := url.Values{"search": {cmp.Or(strings.Join(args, ""), *search)}}
		if *agency != "" { // A node of the first release refuses the parameter.
			query.Set("agency", *agency)
		}
		var total int
		for {
			size := pageSize
			if *limit > 0 {
				size = int(min(pageSize, *limit-uint(len(entries))))
			}
			query.Set("limit", fmt.Sprint(size))
			var page map[string]json.RawMessage
			if err := client.get(cmd.Context(), "/v1/"+key+"?"+query.Encode(), &page); err != nil {
				return err
			}
			var more []json.RawMessage
			var next string
			err := cmp.Or(json.Unmarshal(page[key], &more), json.Unmarshal(page["total"], &total), json.Unmarshal(page["next"], &next))
			if err != nil {
				return fmt.Errorf("the list is not as a Holdfast node would send it: %w", err)
			}
			entries = append(entries, more...)
			if next == "" || uint(len(entries)) == *limit {
				break
			}
			query.Set("after", next)
		}
		if total > len(entries) {
			defer cmd.PrintErrf("These are the first %d of %d: search, or raise --limit.\n", len(entries), total)
		}
		if client.json {
			return show(cmd, client, map[string]any{key: entries, "total": total}, write)
		}
		return show(cmd, client, entries, write)
	}
	return cmd
}

func listCommands() []*cobra.Command {
	return []*cobra.Command{
		listCommand("users", "ID or name", writeUsers), listCommand("groups", "ID or name", writeGroups), groupCommand(),
		listCommand("aliases", "ID", writeAliases),
	}
}

func writeUsers(t table, users []userReport) {
	t.row("ID", "NAME", "ROLE", "AGENCY", "STATE")
	for _, u := range users {
		state := "not registered"
		if u.Disabled {
			state = "DISABLED"
		} else if len(u.Devices) > 0 {
			state = count(len(u.Devices), "device", "devices")
		}
		t.row(u.ID, u.Name, u.Role, u.Agency, state)
	}
}

type groupReport struct {
	ID, Name, Type, Agency, Codec, Regroup string
	Disabled, Emergency                    bool
	ImminentPeril                          bool     `json:"imminent_peril"`
	EmergencyUsers                         []string `json:"emergency_users"`
	ListenOnly                             []string `json:"listen_only"`
	Members, Affiliated, Alerts            []string
}

func (g groupReport) state() string {
	switch {
	case g.Emergency:
		return "EMERGENCY"
	case g.ImminentPeril:
		return "IMMINENT PERIL"
	case g.Disabled:
		return "DISABLED"
	}
	return "enabled"
}

func writeGroups(t table, groups []groupReport) {
	t.row("ID", "NAME", "TYPE", "AGENCY", "MEMBERS", "STATE")
	for _, g := range groups {
		t.row(g.ID, g.Name, g.Type, g.Agency, len(g.Members), g.state())
	}
}

type aliasReport struct {
	ID, Agency     string
	Users, Holders []string
	Areas          []struct{}
}

func writeAliases(t table, aliases []aliasReport) {
	t.row("ID", "AGENCY", "USERS", "AREAS", "HELD BY")
	for _, a := range aliases {
		t.row(a.ID, a.Agency, len(a.Users), len(a.Areas), cmp.Or(strings.Join(a.Holders, " "), "nobody"))
	}
}

func groupCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "group ID", Short: "Show a group's state, and which of its members are affiliated", Args: cobra.ExactArgs(1),
		Long: "Show a group's state, and which of its members are affiliated. ID may be a bare name within the system's domain.",
	}
	client := newReporter(cmd)
	cmd.ValidArgsFunction = client.completeFrom("groups", "id")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		return report(cmd, client, "/v1/groups/"+url.PathEscape(args[0]), writeGroup)
	}
	return cmd
}

func writeGroup(t table, g groupReport) {
	t.row("Group", strings.TrimSpace(g.ID+"  "+g.Name))
	t.row("Type", g.Type+", with "+g.Codec)
	t.row("State", g.state())
	if g.Agency != "" {
		t.row("Agency", g.Agency)
	}
	if g.Regroup != "" {
		t.row("Regrouped into", g.Regroup)
	}
	t.row("Members", fmt.Sprintf("%d, of whom %d are affiliated", len(g.Members), len(g.Affiliated)))
	notes := map[string]string{}
	for _, list := range []struct {
		note  string
		users []string
	}{{"affiliated", g.Affiliated}, {"LISTEN-ONLY", g.ListenOnly}, {"EMERGENCY", g.EmergencyUsers}, {"ALERT", g.Alerts}} {
		for _, user := range list.users {
			notes[user] += ", " + list.note
		}
	}
	// Somebody who has been taken out of the group may still be in distress there.
	for _, user := range slices.Compact(slices.Sorted(slices.Values(slices.Concat(g.Members, g.EmergencyUsers, g.Alerts)))) {
		t.row("", user+notes[user])
	}
}
