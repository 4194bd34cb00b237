package main

import (
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"holdfast/internal/model"
	"holdfast/internal/operator/api"
)

// neededSteps are those that every start takes. One with an outside issuer shows no login, and none should ask for keys.
var neededSteps = []model.HandsetStep_Kind{
	model.HandsetStep_TOKENS, model.HandsetStep_SERVICE_AUTHORISATION, model.HandsetStep_SUBSCRIPTION, model.HandsetStep_UE_CONFIGURATION,
	model.HandsetStep_USER_PROFILE, model.HandsetStep_SERVICE_CONFIGURATION, model.HandsetStep_GROUP_DOCUMENT,
}

func handsetOf(cmd *cobra.Command, client *reporter, user string) (api.Handset, error) {
	handset := api.Handset{Steps: []api.HandsetStep{}, Logins: []api.Login{}}
	err := client.get(cmd.Context(), "/v1/users/"+url.PathEscape(user)+"/handset", &handset)
	if refusal, ok := errors.AsType[refusalError](err); ok && refusal.status == http.StatusNotFound { // A node of the first release.
		return handset, nil
	}
	return handset, err
}

// describeHandset returns nothing for a user who has never been seen on a standard handset.
func describeHandset(h api.Handset) (lines []string) {
	for _, step := range h.Steps {
		line := fmt.Sprintf("%s: done %s ago, from %s at %s", step.Step, age(step.At), step.Source, step.Node)
		if step.Refusal != "" {
			line = fmt.Sprintf("%s: REFUSED %s ago, from %s at %s: %s", step.Step, age(step.At), step.Source, step.Node, step.Refusal)
		}
		lines = append(lines, line)
	}
	if missing := missingSteps(h.Steps); len(h.Steps) > 0 && len(missing) > 0 {
		lines = append(lines, "not seen: "+strings.Join(missing, ", "))
	}
	if len(h.Logins) == 0 {
		return lines
	}
	l := slices.MaxFunc(h.Logins, func(a, b api.Login) int { return a.Since.Compare(b.Since) })
	line := fmt.Sprintf("logged in with %s %s ago, until %s", l.Client, age(l.Since), l.Expires.Format(time.DateOnly))
	if len(h.Logins) > 1 {
		line += fmt.Sprintf(" (the latest of %d logins)", len(h.Logins))
	}
	return append(lines, line)
}

func missingSteps(steps []api.HandsetStep) (missing []string) {
	has := func(kind model.HandsetStep_Kind) bool {
		return slices.ContainsFunc(steps, func(s api.HandsetStep) bool { return s.Step == kind.Name() })
	}
	for _, kind := range neededSteps {
		if !has(kind) && (kind != model.HandsetStep_TOKENS || has(model.HandsetStep_PASSWORD)) {
			missing = append(missing, kind.Name())
		}
	}
	return missing
}
