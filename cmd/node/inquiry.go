package main

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"os"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"holdfast/internal/operator/audit"
	"holdfast/internal/recording/inquiry"
)

func inquiryCommand() *cobra.Command {
	var client apiClient
	cmd := &cobra.Command{
		Use: "inquiry [FILE]", Short: "Write an incident's voice, timeline and positions into one zip file", Args: cobra.MaximumNArgs(1),
		Long: "Write the voice, timeline and positions of a group or a user into one zip file, with a page that plays it offline.\n" +
			"FILE is inquiry.zip unless you name another. It needs a token with the right to listen.",
		Example: "  holdfast inquiry case-417.zip --group fire-1 --from 2030-05-01T14:00:00Z --to 2030-05-01T16:00:00Z\n" +
			"  holdfast inquiry verify case-417.zip",
	}
	scope := scopeFlags()
	cmd.Flags().AddFlagSet(scope)
	client.define(cmd.Flags())
	force := forceFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		file := append(args, "inquiry.zip")[0]
		if err := client.downloadTo(cmd, "/v1/inquiry?"+queryOf(scope).Encode(), file, *force); err != nil || file == "-" {
			return err
		}
		m, _, err := verifyInquiry(file)
		if err != nil {
			return fmt.Errorf("%s: %w", file, err)
		}
		summariseInquiry(cmd, m)
		return nil
	}
	cmd.AddCommand(verifyInquiryCommand())
	return cmd
}

func summariseInquiry(cmd *cobra.Command, m *inquiry.Manifest) {
	fmt.Fprintf(cmd.OutOrStdout(), "It holds %s and %s.\n",
		count(m.RecordingCount, "recording", "recordings"), count(m.EventCount, "event", "events"))
	if m.RecordingCount == 0 {
		cmd.PrintErrln("Warning: the inquiry has no voice. Check the spelling of the group or user, and the times.")
	}
	for _, id := range m.Damaged {
		cmd.PrintErrf("Warning: the recording %s is DAMAGED. The inquiry has only what could be read of it.\n", printable(id))
	}
	if len(m.MissingNodes) > 0 {
		cmd.PrintErrln("Warning: these nodes did not answer, so recordings that only they have are missing:",
			printable(strings.Join(m.MissingNodes, " ")))
	}
}

func verifyInquiryCommand() *cobra.Command {
	var client apiClient
	cmd := &cobra.Command{Use: "verify FILE", Short: "Check that an inquiry's files match its manifest", Args: cobra.ExactArgs(1)}
	client.define(cmd.Flags())
	asksTrail := cmd.Flags().Bool("audit", false, "also check with the cluster that its audit trail has the manifest's checksum")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		m, checksum, err := verifyInquiry(args[0])
		if err != nil {
			return fmt.Errorf("%s: %w", args[0], err)
		}
		fmt.Fprintf(cmd.OutOrStdout(), "All %d files match the manifest, whose SHA-256 is %s.\n", len(m.Files), checksum)
		summariseInquiry(cmd, m)
		if !*asksTrail {
			fmt.Fprintln(cmd.OutOrStdout(), "The manifest itself is not checked: only --audit shows one that has been forged.")
			return nil
		}
		e, err := client.findExport(cmd.Context(), m.Created, checksum)
		if err == nil {
			fmt.Fprintf(cmd.OutOrStdout(), "The audit trail has that checksum: %s exported it at %s.\n",
				printable(e.Operator), e.At.Format(time.RFC3339))
		}
		return err
	}
	return cmd
}

func verifyInquiry(path string) (_ *inquiry.Manifest, checksum string, _ error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, "", err
	}
	defer file.Close()
	info, err := file.Stat()
	if err != nil {
		return nil, "", err
	}
	if info.IsDir() {
		return nil, "", errors.New("it is a directory: give the inquiry's zip file, not what was unpacked from it")
	}
	return inquiry.Verify(file, info.Size())
}

func (c *apiClient) findExport(ctx context.Context, created time.Time, checksum string) (audit.Entry, error) {
	var trail struct{ Events []audit.Entry }
	query := url.Values{"kind": {"exported"}, "from": {created.Add(-time.Hour).Format(time.RFC3339)}}
	if err := c.exchange(ctx, http.MethodGet, "/v1/audit?"+query.Encode(), nil, decodeInto(&trail)); err != nil {
		return audit.Entry{}, err
	}
	for _, e := range trail.Events {
		if strings.HasSuffix(e.Detail, " "+checksum) {
			return e, nil
		}
	}
	return audit.Entry{}, errors.New("the audit trail does not have that checksum: " +
		"the manifest has been changed, or is of another cluster, or is older than the trail")
}
