package main

import (
	"cmp"
	"encoding/json"
	"fmt"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"holdfast/internal/operator/api"
	"holdfast/internal/operator/audit"
)

const maxRefusals = 10

type userReport struct {
	ID, Name, Role                string
	PublicIdentity                string `json:"public_identity"`
	Disabled                      bool
	HasPassword                   bool `json:"has_password"`
	Devices                       []deviceReport
	Groups, Affiliations, Aliases []string
	Location                      *api.Location
	Refusals                      []audit.Entry
}

type deviceReport struct {
	api.Device
	Reachable *bool `json:"reachable"` // A node of the first release does not say.
}

func userCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "user ID", Short: "Show a user's devices, affiliations, aliases and recent refusals", Args: cobra.ExactArgs(1),
		Long: "Show a user's devices, affiliations, aliases and recent refusals. ID may be a bare name within the system's domain.\n" +
			"A request that fails before it is authenticated, as with a wrong password, is not recorded: 'holdfast trace' shows those.",
	}
	client := newReporter(cmd)
	since := cmd.Flags().Duration("since", time.Hour, "how far back to look for refusals")
	cmd.ValidArgsFunction = client.completeFrom("users", "id")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		var user map[string]json.RawMessage
		if err := client.get(cmd.Context(), "/v1/users/"+url.PathEscape(args[0]), &user); err != nil {
			return err
		}
		var trail struct{ Events []audit.Entry }
		query := url.Values{"user": {args[0]}, "kind": {"refused"}, "from": {since.String()}}
		if err := client.get(cmd.Context(), "/v1/audit?"+query.Encode(), &trail); err != nil {
			return fmt.Errorf("reading the refusals: %w", err)
		}
		slices.Reverse(trail.Events)
		// The events were decoded from JSON, so they can be encoded again.
		user["refusals"], _ = json.Marshal(append([]audit.Entry{}, trail.Events[:min(len(trail.Events), maxRefusals)]...))
		return show(cmd, client, user, writeUser)
	}
	return cmd
}

func writeUser(t table, u userReport) {
	rows := func(label string, values ...string) {
		if len(values) == 0 {
			values = []string{""}
		}
		for _, value := range values {
			t.row(label, cmp.Or(value, "none"))
			label = ""
		}
	}
	state := "enabled"
	if u.Disabled {
		state = "DISABLED"
	}
	if !u.HasPassword {
		state += ", with no password"
	}
	var devices, refusals []string
	for _, d := range u.Devices {
		line := fmt.Sprintf("%s over %s at %s, for %v more", d.Address, d.Transport, d.Node, time.Until(d.Expires).Round(time.Second))
		if d.Reachable != nil && !*d.Reachable {
			line += ", UNREACHABLE"
		}
		devices = append(devices, strings.TrimSpace(line+"  "+d.Instance))
	}
	for _, e := range u.Refusals {
		refusals = append(refusals, age(e.At)+" ago: "+e.Detail)
	}
	place := ""
	if l := u.Location; l != nil {
		place = fmt.Sprintf("%.5f,%.5f, %s ago", l.Latitude, l.Longitude, age(l.At))
	}
	rows("User", strings.TrimSpace(u.ID+"  "+u.Name))
	rows("Registers as", cmp.Or(u.PublicIdentity, u.ID))
	rows("State", state)
	rows("Role", u.Role)
	rows("Devices", devices...)
	rows("Member of", u.Groups...)
	rows("Affiliated to", u.Affiliations...)
	rows("Aliases", u.Aliases...)
	rows("Last seen", place)
	rows("Refused", refusals...)
}
