package main

import (
	"encoding/json"
	"fmt"
	"io"
	"net/url"
	"strings"
	"text/tabwriter"
	"time"
	"unicode"

	"github.com/spf13/cobra"
)

// printable keeps others' text from steering the terminal.
func printable(text string) string {
	return strings.Map(func(r rune) rune {
		if unicode.IsControl(r) || unicode.Is(unicode.Bidi_Control, r) {
			return unicode.ReplacementChar
		}
		return r
	}, text)
}

type table struct{ *tabwriter.Writer }

func newTable(out io.Writer) table { return table{tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)} }

func (t table) row(cells ...any) {
	texts := make([]string, len(cells))
	for i, cell := range cells {
		texts[i] = printable(fmt.Sprint(cell))
	}
	fmt.Fprintln(t, strings.Join(texts, "\t"))
}

// age is for people: the JSON has the time itself.
func age(since time.Time) string { return max(0, time.Since(since)).Round(time.Second).String() }

// asking is a command's way to a cluster, and the form of its output.
type asking struct {
	apiClient
	json bool
}

func ask(cmd *cobra.Command) *asking {
	a := &asking{}
	a.define(cmd.Flags())
	cmd.Flags().BoolVar(&a.json, "json", false, "print JSON, for scripts")
	return a
}

// show prints an answer as it came, or as a table.
func show[T any](cmd *cobra.Command, a *asking, answer any, write func(table, T)) error {
	text, err := json.MarshalIndent(answer, "", "  ")
	if err != nil || a.json {
		fmt.Fprintf(cmd.OutOrStdout(), "%s\n", text)
		return err
	}
	var typed T
	if err := json.Unmarshal(text, &typed); err != nil {
		return err
	}
	t := newTable(cmd.OutOrStdout())
	write(t, typed)
	return t.Flush()
}

// reportCommand makes cmd show one route.
func reportCommand[T any](cmd *cobra.Command, path string, write func(table, T)) *cobra.Command {
	a := ask(cmd)
	cmd.Args, cmd.ValidArgsFunction = cobra.NoArgs, cobra.NoFileCompletions
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		var answer json.RawMessage
		if err := a.get(cmd.Context(), path, &answer); err != nil {
			return err
		}
		return show(cmd, a, answer, write)
	}
	return cmd
}

// completing offers the shell a key of each entry in a route's list. What has been typed ends the path.
func (c *apiClient) completing(path, list, key string) cobra.CompletionFunc {
	return func(cmd *cobra.Command, args []string, typed string) (choices []string, _ cobra.ShellCompDirective) {
		var answer map[string]json.RawMessage
		var entries []map[string]any
		if len(args) == 0 && fillFlags(cmd) == nil && c.get(cmd.Context(), path+url.QueryEscape(typed), &answer) == nil {
			_ = json.Unmarshal(answer[list], &entries) // Then there is nothing to offer.
		}
		for _, entry := range entries {
			choice, _ := entry[key].(string)
			if !strings.HasPrefix(choice, typed) { // Shells split words at a colon, and the routes take name@host too.
				choice = strings.TrimPrefix(choice, "sip:")
			}
			if choice != "" && strings.HasPrefix(choice, typed) {
				choices = append(choices, choice)
			}
		}
		return choices, cobra.ShellCompDirectiveNoFileComp
	}
}

func (c *apiClient) completingUsers() cobra.CompletionFunc {
	return c.completing("/v1/users?search=", "users", "id")
}
