package main

import (
	"bytes"
	"cmp"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"os"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"holdfast/internal/operator/api"
	"holdfast/internal/operator/audit"
	"holdfast/internal/recording"
)

// scopeFlags are the parameters that a search, a hold and an inquiry share.
func scopeFlags() *pflag.FlagSet {
	scope := pflag.NewFlagSet("", pflag.ContinueOnError)
	scope.String("group", "", "only this group: an `ID`, or a bare name")
	scope.String("user", "", "only what this user said, and both sides of its private calls: an `ID`, or a bare name")
	defineTime(scope, "from", "the earliest `time`: "+timeForms)
	defineTime(scope, "to", "the `time` before which to stop, likewise")
	return scope
}

func recordingsCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "recordings", Short: "List the latest recorded talk bursts, save one, or hold some past their retention", Args: cobra.NoArgs,
		Example: "  holdfast recordings --group fire-1 --from 2h --emergency\n  holdfast recordings save 01b8dac5b2a07f3c91e4 mayday.wav",
	}
	client, choice := newReporter(cmd), scopeFlags()
	choice.Bool("emergency", false, "only voice in an emergency or an imminent peril")
	choice.Int("limit", 0, "list the latest `number` of them, up to 10000 (default: 1000)")
	choice.String("before", "", "only those before the recording with this `ID`")
	cmd.Flags().AddFlagSet(choice)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		return report(cmd, client, "/v1/recordings?"+queryOf(choice).Encode(), writeRecordings)
	}
	cmd.AddCommand(saveRecordingCommand(), holdCommand(), releaseCommand(),
		reportCommand(&cobra.Command{Use: "holds", Short: "List the holds"}, "/v1/holds", writeHolds))
	return cmd
}

func writeRecordings(t table, list api.RecordingList) {
	if len(list.Recordings) == 0 {
		t.row("No recordings.")
	} else {
		t.row("ID", "START", "LENGTH", "TALKER", "TO", "NOTES")
	}
	for _, r := range list.Recordings {
		length := fmt.Sprintf("%.1f s", float64(r.Duration)/1000)
		t.row(r.ID, r.Start.Format(audit.TimeFormat), length, r.Talker, cmp.Or(r.Group, r.Peer), strings.Join(notesOn(r), ", "))
	}
	if list.Before != "" {
		t.row("There are earlier ones: add --before " + list.Before)
	}
	if len(list.MissingNodes) > 0 {
		t.row("These nodes did not answer, so recordings that only they have are missing: " + strings.Join(list.MissingNodes, " "))
	}
}

func notesOn(r recording.Description) (notes []string) {
	note := func(holds bool, text string) {
		if holds {
			notes = append(notes, text)
		}
	}
	note(r.Emergency, "EMERGENCY")
	note(len(r.Aliases) > 0, "as "+strings.Join(r.Aliases, " "))
	note(r.Position != nil, "at "+r.Position.String())
	note(r.EndToEnd, "encrypted from end to end")
	note(r.Live, "still going")
	note(r.Lost > 0, count(r.Lost, "packet lost", "packets lost"))
	for _, g := range r.Gaps {
		note(g.To.IsZero(), "BREAKS OFF")
		note(!g.To.IsZero(), fmt.Sprintf("GAP of %v", g.To.Sub(g.From)))
	}
	return notes
}

func saveRecordingCommand() *cobra.Command {
	var client apiClient
	cmd := &cobra.Command{
		Use: "save ID FILE", Short: "Save a recording as a WAV file. It needs a token with the right to listen", Args: cobra.ExactArgs(2),
		Example: "  holdfast recordings save 01b8dac5b2a07f3c91e4 - | aplay",
	}
	client.define(cmd.Flags())
	packets := cmd.Flags().Bool("packets", false, "save its RTP packets as they came, in a pcap file")
	force := forceFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		form := map[bool]string{false: "/audio", true: "/packets"}[*packets]
		return client.downloadTo(cmd, "/v1/recordings/"+url.PathEscape(args[0])+form, args[1], *force)
	}
	return cmd
}

func forceFlag(cmd *cobra.Command) *bool {
	return cmd.Flags().Bool("force", false, "replace FILE if it exists")
}

// downloadTo saves a route's answer, or for the file "-" prints it.
func (c *apiClient) downloadTo(cmd *cobra.Command, path, file string, mayReplace bool) error {
	if file == "-" {
		_, err := c.download(cmd, path)
		return err
	}
	checkFree := func() error {
		if _, err := os.Lstat(file); err == nil && !mayReplace {
			return fmt.Errorf("%s exists already: name another file, or give --force to replace it", file)
		}
		return nil
	}
	if err := checkFree(); err != nil { // This comes first, since the request is audited as listening.
		return err
	}
	out := cmd.OutOrStdout()
	defer cmd.SetOut(out)
	err := save(file, func(w io.Writer) error {
		cmd.SetOut(w)
		if _, err := c.download(cmd, path); err != nil {
			return err
		}
		return checkFree() // Another command may have saved one meanwhile.
	})
	if err == nil {
		fmt.Fprintln(out, "saved", file)
	}
	return err
}

func holdCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "hold NAME", Short: "Keep an incident's recordings past their retention, until the hold is released", Args: cobra.ExactArgs(1),
		Example: "  holdfast recordings hold case-417 --group fire-1 --from 2030-05-01T14:00:00Z --to 2030-05-01T16:00:00Z",
	}
	client, scope := newReporter(cmd), scopeFlags()
	cmd.Flags().AddFlagSet(scope)
	reason := cmd.Flags().String("reason", "", "a `text` for the list of holds and the audit trail")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		q := queryOf(scope)
		request := api.HoldRequest{Group: q.Get("group"), User: q.Get("user"), From: q.Get("from"), To: q.Get("to"), Reason: *reason}
		body, _ := json.Marshal(request) // It has only text.
		var made api.NewHold
		if err := client.call(cmd.Context(), http.MethodPut, "/v1/holds/"+url.PathEscape(args[0]), bytes.NewReader(body), &made); err != nil {
			return err
		}
		err := show(cmd, client, made, writeNewHold)
		for _, id := range made.NotProvisioned {
			cmd.PrintErrf("Warning: %s is not provisioned. If it is misspelt, make another hold and release this one.\n", printable(id))
		}
		return err
	}
	return cmd
}

func writeNewHold(t table, h api.NewHold) {
	writeHolds(t, holdList{[]api.Hold{h.Hold}})
	covered := count(h.Recordings, "recording", "recordings")
	if h.Recordings == recording.MaxPage {
		covered = "at least " + covered
	}
	t.row("It covers " + covered + " now.")
	if len(h.MissingNodes) > 0 {
		t.row("These nodes did not answer, so recordings that only they have are not counted: " + strings.Join(h.MissingNodes, " "))
	}
}

func releaseCommand() *cobra.Command {
	var client apiClient
	cmd := &cobra.Command{
		Use: "release NAME", Short: "End a hold. What it kept past its retention is deleted within seconds", Args: cobra.ExactArgs(1),
		ValidArgsFunction: client.completeFrom("holds", "name"),
		RunE: func(cmd *cobra.Command, args []string) error {
			return client.delete(cmd, "/v1/holds/"+url.PathEscape(args[0]), "released "+args[0])
		},
	}
	client.define(cmd.Flags())
	return cmd
}

type holdList struct{ Holds []api.Hold }

func writeHolds(t table, list holdList) {
	t.row("NAME", "GROUP", "USER", "FROM", "TO", "MADE BY", "REASON")
	for _, h := range list.Holds {
		t.row(h.Name, cmp.Or(h.Group, "any"), cmp.Or(h.User, "any"), h.From.Format(time.RFC3339), h.To.Format(time.RFC3339), h.Creator, h.Reason)
	}
}
