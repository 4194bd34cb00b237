package main

import (
	"cmp"
	"fmt"
	"net/url"
	"strings"

	"github.com/spf13/cobra"

	"holdfast/internal/directory/area"
	"holdfast/internal/operator/api"
)

const criteriaHelp = `Criteria have commas between them. A user must match one of each kind that is given:

  within:METRES                       of the caller, wherever that moves
  circle:LATITUDE/LONGITUDE/METRES    of a point
  area:NAME                           in an area of a functional alias
  alias:PATTERN                       holds such an alias; * is any text, and ### one label between dots
  member:GROUP, affiliated:GROUP

include:ID adds a user, or whom an alias reaches from the caller's place, whatever the others say.`

func adHocCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "adhoc", Short: "List the ad hoc calls and alerts, or start one",
		Long: "List the ad hoc calls and alerts. 'holdfast end' and 'holdfast cancel' end them, as they do a group's.\n\n" + criteriaHelp,
	}
	cmd.AddCommand(startAdHocCommand("call"), startAdHocCommand("alert"), changeAdHocCommand())
	return reportCommand(cmd, "/v1/adhoc", writeAdHocGroups)
}

func writeAdHocGroups(t table, list api.AdHocList) {
	if len(list.Groups) == 0 {
		t.row("no ad hoc calls or alerts")
		return
	}
	t.row("GROUP", "CREATOR", "FOR", "STATE", "CRITERIA", "MEMBERS")
	for _, g := range list.Groups {
		t.row(g.ID, g.Creator, age(g.Since), adHocState(g), cmp.Or(g.Criteria, "-"), len(g.Members))
	}
}

func adHocState(g api.AdHocGroup) string {
	var states []string
	for _, state := range []struct {
		holds bool
		name  string
	}{{g.Emergency, "EMERGENCY"}, {g.ImminentPeril, "IMMINENT PERIL"}, {g.Alert, "ALERT"}, {g.Session != "", "call"}} {
		if state.holds {
			states = append(states, state.name)
		}
	}
	return strings.Join(states, ", ")
}

func writeAdHocGroup(t table, g api.AdHocGroup) {
	if g.ID == "" {
		t.row("it would have " + count(len(g.Members)+g.Unnamed, "member", "members") + ":")
	} else {
		t.row(fmt.Sprintf("%s (%s) has %s:", g.ID, adHocState(g), count(len(g.Members), "member", "members")))
	}
	for _, user := range g.Members {
		t.row("  " + user)
	}
	if g.Unnamed > 0 {
		t.row(fmt.Sprintf("  and %d of other agencies, or of none", g.Unnamed))
	}
	if len(g.Members)+g.Unnamed == 1 {
		t.row("NOBODY but the caller is in it. A distance is in metres, and a latitude comes before its longitude.")
	}
}

func startAdHocCommand(kind string) *cobra.Command {
	var q api.AdHocRequest
	var at string
	var dryRun bool
	cmd := &cobra.Command{
		Use: kind + " [USER|ALIAS...]", Short: "Start an ad hoc " + kind + " in a user's name, to a list or by criteria",
		Args: cobra.ArbitraryArgs,
		Long: "Start an ad hoc " + kind + " in a user's name, with that user's rights.\n\n" + criteriaHelp,
		Example: "  holdfast adhoc " + kind + " --from dispatcher --criteria circle:51.5/-0.12/2000\n" +
			"  holdfast adhoc " + kind + " ann bob --from dispatcher",
	}
	client, flags := newReporter(cmd), cmd.Flags()
	flags.StringVar(&q.From, "from", "", "the `user` who makes it, and needs the right adhoc-"+kind)
	flags.StringVar(&q.Criteria, "criteria", "", "the `criteria` that choose its members")
	flags.StringVar(&at, "at", "", "where that user is, as `LAT,LON` (default: its last report)")
	flags.StringVar(&q.Text, "text", "", "a `text` for the radios to show")
	flags.BoolVar(&dryRun, "dry-run", false, "only say whom it would reach")
	if kind == "call" {
		flags.BoolVar(&q.Emergency, "emergency", false, "make it an emergency call")
		flags.BoolVar(&q.ImminentPeril, "imminent-peril", false, "make it an imminent peril call")
	}
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if q.From == "" {
			return errNoSender
		}
		if at != "" {
			position, err := area.ParsePosition(at)
			if err != nil {
				return fmt.Errorf("--at: %w", err)
			}
			q.At = &api.Position{Latitude: position.Latitude, Longitude: position.Longitude}
		}
		q.Users = args
		return postAndShow(cmd, client, fmt.Sprintf("/v1/adhoc/%ss?dry_run=%t", kind, dryRun), q, writeAdHocGroup)
	}
	return cmd
}

func changeAdHocCommand() *cobra.Command {
	var q api.AdHocChange
	cmd := &cobra.Command{
		Use: "members GROUP", Short: "Show or change the members of an ad hoc group", Args: cobra.ExactArgs(1),
		Long: "Show the members of an ad hoc group, after any change. One who is added or removed by name stays so, whatever the criteria say.",
	}
	client, flags := newReporter(cmd), cmd.Flags()
	flags.StringSliceVar(&q.Add, "add", nil, "bring these `users` in")
	flags.StringSliceVar(&q.Remove, "remove", nil, "take these `users` out")
	flags.StringVar(&q.Criteria, "criteria", "", "choose by these `criteria` from now on")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		return postAndShow(cmd, client, "/v1/adhoc/"+url.PathEscape(args[0])+"/members", q, writeAdHocGroup)
	}
	return cmd
}

func postAndShow[T any](cmd *cobra.Command, client *reporter, path string, request any, write func(table, T)) error {
	var answer T
	if err := client.postJSON(cmd, path, request, &answer); err != nil {
		return err
	}
	return show(cmd, client, answer, write)
}
