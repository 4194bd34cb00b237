package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/url"
	"slices"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/spf13/cobra"

	"holdfast/internal/api"
)

func routeCommand() *cobra.Command {
	var (
		client                apiClient
		at, caller            string
		activatedOnly, asJSON bool
	)
	cmd := &cobra.Command{
		Use:   "route ALIAS",
		Short: "Tell whom a call to a functional alias would reach, and why",
		Long: "Tell whom a call to a functional alias would reach, and why. No call is made.\n\n" +
			"ALIAS and --caller are identities, or bare names within the system's domain.",
		Example: "  holdfast route signaller --at 51.53,-0.12 --token \"$(holdfast token)\"",
		Args:    cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			if args[0] == "" {
				return errors.New("ALIAS is empty")
			}
			query := url.Values{}
			for key, value := range map[string]string{"at": at, "caller": caller} {
				if cmd.Flags().Changed(key) {
					query.Set(key, value)
				}
			}
			if activatedOnly {
				query.Set("activated_only", "true")
			}
			var route api.Route
			if err := client.get(cmd.Context(), "/v1/aliases/"+url.PathEscape(args[0])+"/route?"+query.Encode(), &route); err != nil {
				return err
			}
			if !asJSON {
				return writeRoute(cmd.OutOrStdout(), route)
			}
			encoder := json.NewEncoder(cmd.OutOrStdout())
			encoder.SetIndent("", "  ")
			return encoder.Encode(route)
		},
	}
	flags := cmd.Flags()
	flags.SortFlags = false
	flags.StringVar(&at, "at", "", "where the caller is, as `LAT,LON` in degrees (default: its last report)")
	flags.StringVar(&caller, "caller", "", "the `user` who calls (default: nobody in particular)")
	flags.BoolVar(&activatedOnly, "activated-only", false, "ask as a caller who wants no fallback")
	flags.BoolVar(&asJSON, "json", false, "print the answer as JSON")
	client.define(flags)
	return cmd
}

func writeRoute(w io.Writer, r api.Route) error {
	table := tabwriter.NewWriter(w, 0, 0, 2, ' ', 0)
	fmt.Fprintf(table, "Alias\t%s\n", r.Alias)
	if r.Caller != "" {
		fmt.Fprintf(table, "Caller\t%s\n", r.Caller)
	}
	fmt.Fprintf(table, "Position\t%s\n", describePosition(r))
	if r.Refusal != "" {
		fmt.Fprintf(table, "Refused\t%s\n", r.Refusal)
	} else {
		fmt.Fprintf(table, "Private call\t%s\n", orNobody(r, r.PrivateCall, "private-call"))
		fmt.Fprintf(table, "First to answer\t%s\n", orNobody(r, strings.Join(r.FirstToAnswer, ", "), "first-to-answer-call"))
	}
	fmt.Fprintln(table)
	for _, c := range slices.Concat(r.Suitable, r.Others) {
		fmt.Fprintf(table, "%s\t%s\n", c.User, describeCandidate(c))
	}
	if len(r.Suitable)+len(r.Others) == 0 {
		fmt.Fprintln(table, "No user stands for the alias there.")
	}
	return table.Flush()
}

func describePosition(r api.Route) string {
	if r.At == nil {
		return "not known, so no area applies"
	}
	where := "no area of the alias"
	if r.Area != "" {
		where = fmt.Sprintf("the area %q", r.Area)
	}
	return fmt.Sprintf("%.5f,%.5f, in %s", r.At.Latitude, r.At.Longitude, where)
}

// orNobody explains a call that reaches nobody: if someone is suitable, the caller lacks the right.
func orNobody(r api.Route, users, right string) string {
	switch {
	case users != "":
		return users
	case len(r.Suitable) > 0:
		return "nobody: the caller's role does not allow " + right
	}
	return "nobody"
}

func describeCandidate(c api.Candidate) string {
	text := c.Verdict
	if c.Distance != nil {
		text += fmt.Sprintf("; %.0f m away", *c.Distance)
	}
	if !c.ActiveSince.IsZero() {
		text += "; active since " + c.ActiveSince.Format(time.RFC3339)
	}
	return text
}
