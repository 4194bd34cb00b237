package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"mime/multipart"
	"net/http"
	"net/http/httptrace"
	"net/textproto"
	"net/url"
	"os"
	"os/signal"
	"strings"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/spf13/cobra"

	"holdfast/internal/operator/api"
	"holdfast/internal/operator/provision"
)

// listedInBulk is how many changes an import, a restore or an apply in parts lists, unless it is a dry run.
const listedInBulk = 20

func dryRunFlag(cmd *cobra.Command) *bool {
	return cmd.Flags().Bool("dry-run", false, "show the difference, and change nothing")
}

func inPartsFlag(cmd *cobra.Command) *bool {
	return cmd.Flags().Bool("in-parts", false, "check it all, and then store the change in many commits; if that fails, run it again")
}

// listLimit is 0, for all, in a dry run.
func listLimit(dryRun bool) int {
	if dryRun {
		return 0
	}
	return listedInBulk
}

func applyCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "apply FILE",
		Short: "Change a running cluster to match a provisioning file",
		Long: "Change a running cluster to match a provisioning file, and show the difference. All of it takes effect at once, or none.\n" +
			"Each entry of the file replaces the one with its ID. What the file leaves out stays, unless you give --prune.\n\n" +
			fmt.Sprintf("With --in-parts, the change takes effect bit by bit, and the file may have %d MiB.", provision.MaxLargeFileSize>>20),
		Example: "  holdfast apply system.yaml --prune --dry-run\n  holdfast apply new-groups.yaml",
		Args:    cobra.ExactArgs(1),
	}
	client := newReporter(cmd)
	dryRun := dryRunFlag(cmd)
	prune := cmd.Flags().Bool("prune", false, "delete all that the file leaves out")
	inParts := inPartsFlag(cmd)
	defineYes(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		query := url.Values{"name": {args[0]}, "dry_run": {fmt.Sprint(*dryRun)}, "prune": {fmt.Sprint(*prune)}}
		read, timeout, most := provision.ReadFile, transferTimeout, 0
		if *inParts { // A node of the first release refuses the parameter, even as false.
			query.Set("in_parts", "true")
			query.Set("progress", fmt.Sprint(!client.json))
			printProgress(cmd)
			read, timeout, most = provision.ReadLargeFile, api.LongTransferTimeout, listLimit(*dryRun)
		}
		data, err := read(args[0])
		if err != nil {
			return err
		}
		attachments := provision.Attachments(args[0], data)
		body := func() io.Reader { return multipartBody(data, attachments) }
		if err := client.confirm(cmd, timeout, "/v1/apply", query, body); err != nil {
			return err
		}
		return warnOfParts(cmd, *inParts && !*dryRun, func() error {
			return client.updateWithin(timeout, cmd, http.MethodPost, "/v1/apply?"+query.Encode(), body(), most)
		})
	}
	return cmd
}

// warnOfParts says what a change in parts leaves behind if it is interrupted, or loses its node. A node that answers says so itself.
func warnOfParts(cmd *cobra.Command, storesParts bool, send func() error) error {
	if !storesParts {
		return send()
	}
	const advice = "some parts may have been stored, so send the file again to finish"
	var sent atomic.Bool
	ctx, stop := signal.NotifyContext(cmd.Context(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	cmd.SetContext(httptrace.WithClientTrace(ctx, &httptrace.ClientTrace{WroteRequest: func(httptrace.WroteRequestInfo) { sent.Store(true) }}))
	err := send()
	unanswered, lost := errors.AsType[unansweredError](err)
	switch {
	case err != nil && ctx.Err() != nil:
		return errors.New("interrupted: " + advice)
	case lost && sent.Load():
		return fmt.Errorf("the node did not finish (%w): %s", errors.Unwrap(unanswered.error), advice)
	}
	return err
}

// multipartBody puts a file into one body with those that it names.
func multipartBody(file []byte, attachments map[string][]byte) typedBody {
	var body bytes.Buffer
	parts := multipart.NewWriter(&body)
	add := func(name string, data []byte) { // Writing to a buffer cannot fail.
		body.Grow(len(data) + bytes.MinRead) // Else the boundary after a large file would double the buffer.
		part, _ := parts.CreateFormField(name)
		_, _ = part.Write(data)
	}
	add("file", file)
	for name, data := range attachments {
		add(name, data)
	}
	_ = parts.Close()
	return typedBody{&body, parts.FormDataContentType()}
}

// printProgress has the command's requests print the stages that a node reports.
func printProgress(cmd *cobra.Command) {
	began := time.Now()
	cmd.SetContext(httptrace.WithClientTrace(cmd.Context(), &httptrace.ClientTrace{
		Got1xxResponse: func(_ int, header textproto.MIMEHeader) error {
			cmd.PrintErrf("%5.1f s  %s\n", time.Since(began).Seconds(), printable(header.Get(api.ProgressHeader)))
			return nil
		},
	}))
}

func exportCommand() *cobra.Command {
	var client apiClient
	cmd := &cobra.Command{
		Use:   "export",
		Short: "Print a running cluster's provisioning, as a file for apply",
		Long: "Print a running cluster's provisioning, as a file for apply or --provision.\n" +
			"It has digests in place of passwords. A digest is enough to register with, so keep the file private.",
		Example: "  (umask 077; holdfast export > system.yaml)",
		Args:    cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			size, err := client.download(cmd, "/v1/export")
			if err == nil && size > provision.MaxFileSize {
				cmd.PrintErrf("The export is whole, but larger than the %d MiB that --provision reads. "+
					"To apply it, give --in-parts. For a copy that can be put back at once, use 'holdfast backup'.\n", provision.MaxFileSize>>20)
			}
			return err
		},
	}
	client.define(cmd.Flags())
	return cmd
}

func importCommand() *cobra.Command {
	users := &cobra.Command{
		Use:   "users FILE.csv",
		Short: "Add and change users from a spreadsheet",
		Long: "Add and change users from a spreadsheet that is saved as CSV. All of it takes effect at once, or none.\n\n" +
			"The columns are a user's keys: id, and any of name, password, password_digest, role, public_identity, disabled,\n" +
			"agency, may_call and private_call_device. Three more list groups: groups to join, leave_groups (or all) to leave, and\n" +
			"auto_affiliate. What has no column stays as it is.",
		Example: "  holdfast import users staff.csv --dry-run",
		Args:    cobra.ExactArgs(1),
	}
	client := newReporter(users)
	dryRun := dryRunFlag(users)
	inParts := inPartsFlag(users)
	defineYes(users)
	users.RunE = func(cmd *cobra.Command, args []string) error {
		data, err := provision.ReadFile(args[0])
		if err != nil {
			return err
		}
		printProgress(cmd)
		query := url.Values{"name": {args[0]}, "dry_run": {fmt.Sprint(*dryRun)}, "progress": {fmt.Sprint(!client.json)}}
		// A node of the first release would ignore the later columns, and import the rest. But it refuses in_parts, even as false.
		later := provision.LaterColumns(data)
		if *inParts || len(later) > 0 {
			query.Set("in_parts", fmt.Sprint(*inParts))
		}
		timeout := transferTimeout
		if *inParts {
			timeout = api.LongTransferTimeout
		}
		if err := client.confirm(cmd, timeout, "/v1/import/users", query, func() io.Reader { return bytes.NewReader(data) }); err != nil {
			return explainLaterColumns(err, later)
		}
		err = warnOfParts(cmd, *inParts && !*dryRun, func() error {
			return client.updateWithin(timeout, cmd, http.MethodPost, "/v1/import/users?"+query.Encode(), bytes.NewReader(data), listLimit(*dryRun))
		})
		return explainLaterColumns(err, later)
	}
	cmd := &cobra.Command{Use: "import", Short: "Add and change users from a spreadsheet: import users FILE.csv"}
	cmd.Args, cmd.RunE = cobra.NoArgs, func(*cobra.Command, []string) error {
		return errors.New("say what to import: holdfast import users FILE.csv")
	}
	cmd.AddCommand(users)
	return cmd
}

func explainLaterColumns(err error, later []string) error {
	older, isOlder := errors.AsType[olderNodeError](err)
	if !isOlder || len(later) == 0 {
		return err
	}
	older.lacking = "the column " + strings.Join(later, " and the column ")
	return fmt.Errorf("nothing has changed: %w", older)
}

func disableCommands() (commands []*cobra.Command) {
	for _, c := range []struct{ verb, short, patch string }{
		{"disable", "Cut a user off at once, as when a radio is stolen", `{"disabled": true}`},
		{"enable", "Let a disabled user register again", `{"disabled": false}`},
	} {
		cmd := &cobra.Command{Use: c.verb + " USER", Short: c.short, Args: cobra.ExactArgs(1)}
		client := newReporter(cmd)
		cmd.ValidArgsFunction = client.completeFrom("users", "id")
		cmd.RunE = func(cmd *cobra.Command, args []string) error {
			return client.update(cmd, http.MethodPatch, "/v1/users/"+url.PathEscape(args[0]), strings.NewReader(c.patch), 0)
		}
		commands = append(commands, cmd)
	}
	return commands
}

// update sends a change of the provisioning, and prints the outcome. It lists at most so many changes, or all for 0.
func (r *reporter) update(cmd *cobra.Command, method, path string, body io.Reader, most int) error {
	return r.updateWithin(transferTimeout, cmd, method, path, body, most)
}

func (r *reporter) updateWithin(timeout time.Duration, cmd *cobra.Command, method, path string, body io.Reader, most int) error {
	ctx, cancel := context.WithTimeout(cmd.Context(), timeout)
	defer cancel()
	var outcome api.Outcome
	if err := r.exchange(ctx, method, path, body, decodeInto(&outcome)); err != nil {
		return err
	}
	for _, warning := range outcome.Warnings {
		cmd.PrintErrln(warning)
	}
	return show(cmd, r, outcome, func(t table, o api.Outcome) {
		if most > 0 {
			o.Changes = o.Changes[:min(len(o.Changes), most)]
		}
		writeOutcome(t, o)
	})
}

var signs = map[string]string{provision.Added: "+", provision.Changed: "~", provision.Deleted: "-"}

func writeOutcome(t table, o api.Outcome) {
	for _, c := range o.Changes {
		t.row(signs[c.Action] + " " + c.Kind + " " + c.ID)
		for _, detail := range c.Details {
			t.row("    " + detail)
		}
	}
	if more := o.Changed - len(o.Changes); more > 0 {
		t.row(fmt.Sprintf("and %d more", more))
	}
	sum := fmt.Sprintf("%d added, %d changed, %d deleted", o.Counts[provision.Added], o.Counts[provision.Changed], o.Counts[provision.Deleted])
	switch {
	case o.Changed == 0:
		t.row("No difference: nothing to change.")
	case o.DryRun:
		t.row("Dry run, so nothing has changed. It would be " + sum + ".")
	default:
		t.row("Done: " + sum + ".")
	}
}
