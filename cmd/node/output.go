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
	a := &reporter{}
	a.define(cmd.Flags())
	cmd.Flags().BoolVar(&a.json, "json", false, "print JSON, for scripts")
	return a
}

// show prints an answer as it came, or as a table.
func show[T any](cmd *cobra.Command, a *reporter, answer any, write func(table, T)) error {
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

// report shows a route's answer.
func report[T any](cmd *cobra.Command, a *reporter, path string, write func(table, T)) error {
	var answer json.RawMessage
	if err := a.get(cmd.Context(), path, &answer); err != nil {
		return err
	}
	return show(cmd, a, answer, write)
}

// reportCommand makes cmd, which has no arguments, show one route.
func reportCommand[T any](cmd *cobra.Command, path string, write func(table, T)) *cobra.Command {
	a := newReporter(cmd)
	cmd.Args, cmd.ValidArgsFunction = cobra.NoArgs, cobra.NoFileCompletions
	cmd.RunE = func(cmd *cobra.Command, _ []string) error { return report(cmd, a, path, write) }
	return cmd
}
