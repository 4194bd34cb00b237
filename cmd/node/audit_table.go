package main

import (
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"holdfast/internal/operator/audit"
)

// rowsAtOnce is how many rows are aligned together. A trail may be too long to keep in memory.
const rowsAtOnce = 10_000

// printAuditTable shows an export for people, in their own time zone.
func printAuditTable(cmd *cobra.Command, client *apiClient, path string) error {
	var reading error
	err := client.exchange(cmd.Context(), http.MethodGet, path, nil, func(body io.Reader) error {
		reading = writeAuditTable(newTable(cmd.OutOrStdout()), json.NewDecoder(body))
		return nil
	})
	if reading != nil {
		return fmt.Errorf("the table is incomplete: %w", reading)
	}
	return err
}

func writeAuditTable(t table, export *json.Decoder) error {
	defer t.Flush()
	for range 3 { // A brace, the key "events" and a bracket come before the first.
		if _, err := export.Token(); err != nil {
			return err
		}
	}
	t.row("TIME", "KIND", "WHO", "GROUP", "DETAIL")
	for rows := 1; export.More(); rows++ {
		var e audit.Entry
		if err := export.Decode(&e); err != nil {
			return err
		}
		details := slices.Concat(e.Others, []string{e.Target, e.Detail, e.Position.String(), e.Leg.String()})
		details = slices.DeleteFunc(details, func(text string) bool { return text == "" })
		t.row(e.At.Local().Format(time.DateTime+" MST"), e.Kind, strings.TrimSpace(e.User+" "+e.Operator), e.Group, strings.Join(details, "  "))
		if rows%rowsAtOnce == 0 {
			t.Flush()
		}
	}
	_, err := export.Token() // An export that broke off lacks its closing bracket.
	return err
}
