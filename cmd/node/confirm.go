package main

import (
	"bufio"
	"context"
	"errors"
	"io"
	"net/http"
	"net/url"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"holdfast/internal/operator/api"
)

const yesFlag = "yes"

func defineYes(cmd *cobra.Command) {
	cmd.Flags().BoolP(yesFlag, "y", false, "on a terminal, do not ask before a risky change, such as one that removes many members")
}

// confirm makes a dry run of a change, and asks about its risks. It asks only a person, so a script goes on as it always has.
func (r *reporter) confirm(cmd *cobra.Command, timeout time.Duration, route string, query url.Values, body func() io.Reader) error {
	isSure, _ := cmd.Flags().GetBool(yesFlag)
	isPerson := term.IsTerminal(int(os.Stdin.Fd())) && term.IsTerminal(int(os.Stderr.Fd()))
	if isSure || !isPerson || r.json || query.Get("dry_run") == "true" {
		return nil
	}
	trial, _ := url.ParseQuery(query.Encode()) // It is a copy.
	trial.Set("dry_run", "true")
	trial.Del("progress")
	ctx, cancel := context.WithTimeout(cmd.Context(), timeout)
	defer cancel()
	var outcome api.Outcome
	if err := r.exchange(ctx, http.MethodPost, route+"?"+trial.Encode(), body(), decodeInto(&outcome)); err != nil || len(outcome.Risks) == 0 {
		return err
	}
	for _, risk := range outcome.Risks {
		cmd.PrintErrln("Warning:", printable(risk))
	}
	cmd.PrintErr("Go on? [y/N] ")
	answer, _ := bufio.NewReader(os.Stdin).ReadString('\n') // No answer is no.
	if !slices.Contains([]string{"y", "yes"}, strings.ToLower(strings.TrimSpace(answer))) {
		return errors.New("nothing has changed")
	}
	return nil
}
