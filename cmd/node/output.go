package main

import (
	"encoding/json"
	"fmt"
	"io"
	"strings"
	"text/tabwriter"
	"time"
	"unicode"

	"github.com/spf13/cobra"
)

// printable replaces control characters. Names and headers come from other people, and could hold a terminal's escape sequences.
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

func count(n int, one, many string) string {
	if n == 1 {
		return "1 " + one
	}
	return fmt.Sprint(n, " ", many)
}

// age is for people: the JSON has the time itself.
func age(since time.Time) string { return max(0, time.Since(since)).Round(time.Second).String() }

// reporter is the client of a command that prints what it is told, as a table or as JSON.
type reporter struct {
	apiClient
	json bool
}

func newReporter(cmd *cobra.Command) *reporter {
	client := &reporter{}
	client.define(cmd.Flags())
	cmd.Flags().BoolVar(&client.json, "json", false, "print JSON, for scripts")
	return client
}

// show prints an answer as it came, or as a table.
func show[T any](cmd *cobra.Command, client *reporter, answer any, write func(table, T)) error {
	text, err := json.MarshalIndent(answer, "", "  ")
	if err != nil || client.json {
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

// report shows a route's answer.
func report[T any](cmd *cobra.Command, client *reporter, path string, write func(table, T)) error {
	var answer json.RawMessage
	if err := client.get(cmd.Context(), path, &answer); err != nil {
		return err
	}
	return show(cmd, client, answer, write)
}

// reportCommand makes cmd, which has no arguments, show one route.
func reportCommand[T any](cmd *cobra.Command, path string, write func(table, T)) *cobra.Command {
	client := newReporter(cmd)
	cmd.Args, cmd.ValidArgsFunction = cobra.NoArgs, cobra.NoFileCompletions
	cmd.RunE = func(cmd *cobra.Command, _ []string) error { return report(cmd, client, path, write) }
	return cmd
}
