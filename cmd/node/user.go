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
	"time"

	"github.com/spf13/cobra"

	"holdfast/internal/operator/api"
)

const maxRefusals = 10

type userReport struct {
	ID, Name, Role, Agency        string
	PublicIdentity                string `json:"public_identity"`
	Disabled                      bool
	HasPassword                   bool `json:"has_password"`
	Devices                       []deviceReport
	Groups, Affiliations, Aliases []string
	ListenOnlyIn                  []string `json:"listen_only_in"`
	Location                      *api.Location
	Refusals                      []api.Refusal
	Handset                       api.Handset
}

type deviceReport struct {
	api.Device
	Reachable *bool `json:"reachable"` // A node of the first release does not say.
}

func userCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "user ID", Short: "Show a user's devices, affiliations, aliases and recent refusals", Args: cobra.ExactArgs(1),
		Long: "Show a user's devices, affiliations, aliases and recent refusals. ID may be a bare name within the system's domain.",
	}
	client := newReporter(cmd)
	since := cmd.Flags().Duration("since", time.Hour, "how far back to look for refusals")
	cmd.ValidArgsFunction = client.completeFrom("users", "id")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		var user map[string]json.RawMessage
		if err := client.get(cmd.Context(), "/v1/users/"+url.PathEscape(args[0]), &user); err != nil {
			return err
		}
		refusals, err := refusalsOf(cmd, client, args[0], *since)
		if err != nil {
			return fmt.Errorf("reading the refusals: %w", err)
		}
		user["refusals"], _ = json.Marshal(append([]api.Refusal{}, refusals...)) // They were decoded from JSON, so they can be encoded again.
		handset, err := handsetOf(cmd, client, args[0])
		if err != nil {
			return fmt.Errorf("reading how far its handset has got: %w", err)
		}
		user["handset"], _ = json.Marshal(handset) // Likewise.
		return show(cmd, client, user, writeUser)
	}
	return cmd
}

// refusalsOf returns the latest first.
func refusalsOf(cmd *cobra.Command, client *reporter, user string, since time.Duration) ([]api.Refusal, error) {
	var answer struct {
		Refusals, Events []api.Refusal
		Complete         bool
	}
	query := url.Values{"from": {since.String()}, "limit": {fmt.Sprint(maxRefusals)}}
	err := client.get(cmd.Context(), "/v1/users/"+url.PathEscape(user)+"/refusals?"+query.Encode(), &answer)
	if refusal, ok := errors.AsType[refusalError](err); ok && refusal.status == http.StatusNotFound { // A node of the first release.
		query = url.Values{"user": {user}, "kind": {"refused"}, "from": {since.String()}}
		err = client.get(cmd.Context(), "/v1/audit?"+query.Encode(), &answer)
		slices.Reverse(answer.Events)
		return answer.Events[:min(len(answer.Events), maxRefusals)], err
	}
	if err == nil && !answer.Complete {
		cmd.PrintErrln("A shard does not answer, so its latest refusals may be missing.")
	}
	return answer.Refusals, err
}

func describeRefusal(r api.Refusal) string {
	request := r.Method
	if r.Target != "" {
		request += " to " + r.Target
	}
	if r.Node != "" {
		request += " from " + r.Source + " at " + r.Node
	}
	if r.Count > 1 {
		request += fmt.Sprintf(", %d times", r.Count)
	}
	if request != "" {
		request = " (" + strings.TrimSpace(request) + ")"
	}
	return age(r.At) + " ago: " + r.Detail + request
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
	var devices, groups, refusals []string
	for _, id := range u.Groups {
		if slices.Contains(u.ListenOnlyIn, id) {
			id += ", LISTEN-ONLY"
		}
		groups = append(groups, id)
	}
	for _, d := range u.Devices {
		line := fmt.Sprintf("%s over %s at %s, for %v more", d.Address, d.Transport, d.Node, time.Until(d.Expires).Round(time.Second))
		if d.Reachable != nil && !*d.Reachable {
			line += ", UNREACHABLE"
		}
		devices = append(devices, strings.TrimSpace(line+"  "+d.Instance))
	}
	for _, r := range u.Refusals {
		refusals = append(refusals, describeRefusal(r))
	}
	place := ""
	if l := u.Location; l != nil {
		place = fmt.Sprintf("%.5f,%.5f, %s ago", l.Latitude, l.Longitude, age(l.At))
	}
	rows("User", strings.TrimSpace(u.ID+"  "+u.Name))
	rows("Registers as", cmp.Or(u.PublicIdentity, u.ID))
	rows("State", state)
	rows("Role", u.Role)
	if u.Agency != "" {
		rows("Agency", u.Agency)
	}
	rows("Devices", devices...)
	if steps := describeHandset(u.Handset); len(steps) > 0 {
		rows("Handset", steps...)
	}
	rows("Member of", groups...)
	rows("Affiliated to", u.Affiliations...)
	rows("Aliases", u.Aliases...)
	rows("Last seen", place)
	rows("Refused", refusals...)
}
