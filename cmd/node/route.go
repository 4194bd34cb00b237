package main

import (
	"errors"
	"fmt"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"holdfast/internal/operator/api"
)

func routeCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "route ALIAS",
		Short: "Tell whom a call to a functional alias would reach, and why",
		Long: "Tell whom a call to a functional alias would reach, and why. No call is made.\n\n" +
			"ALIAS and --caller are identities, or bare names within the system's domain.",
		Example: "  holdfast route signaller --at 51.53,-0.12 --token \"$(holdfast token)\"",
		Args:    cobra.ExactArgs(1),
	}
	flags := cmd.Flags()
	flags.SortFlags = false
	flags.String("at", "", "where the caller is, as `LAT,LON` in degrees (default: its last report)")
	flags.String("caller", "", "the `user` who calls (default: nobody in particular)")
	activatedOnly := flags.Bool("activated-only", false, "ask as a caller who wants no fallback")
	client := newReporter(cmd)
	cmd.ValidArgsFunction = client.completeFrom("aliases", "id")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if args[0] == "" {
			return errors.New("ALIAS is empty")
		}
		query := url.Values{}
		for _, key := range [...]string{"at", "caller"} {
			if f := flags.Lookup(key); f.Changed {
				query.Set(key, f.Value.String())
			}
		}
		if *activatedOnly {
			query.Set("activated_only", "true")
		}
		return report(cmd, client, "/v1/aliases/"+url.PathEscape(args[0])+"/route?"+query.Encode(), writeRoute)
	}
	return cmd
}

func writeRoute(t table, r api.Route) {
	t.row("Alias", r.Alias)
	if r.Caller != "" {
		t.row("Caller", r.Caller)
	}
	t.row("Position", describePosition(r))
	if r.Refusal != "" {
		t.row("Refused", r.Refusal)
	} else {
		t.row("Private call", orNobody(r, r.PrivateCall, "private-call"))
		t.row("First to answer", orNobody(r, strings.Join(r.FirstToAnswer, ", "), "first-to-answer-call"))
	}
	t.row()
	for _, c := range slices.Concat(r.Suitable, r.Others) {
		t.row(c.User, describeCandidate(c))
	}
	if len(r.Suitable)+len(r.Others) == 0 {
		t.row("No user stands for the alias there.")
	}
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
