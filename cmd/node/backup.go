package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"os"
	"path/filepath"
	"time"

	"github.com/spf13/cobra"

	"holdfast/cluster"
)

func backupCommand() *cobra.Command {
	var client apiClient
	var salvage []string
	var trail string
	cmd := &cobra.Command{
		Use:   "backup FILE",
		Short: "Save all that a cluster holds, while it runs",
		Args:  cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			var b *cluster.Backup
			var missing []int
			var err error
			if len(salvage) > 0 {
				b, missing, err = cluster.Salvage(salvage...)
			} else {
				b, err = fetchBackup(cmd.Context(), &client)
			}
			if err != nil {
				return err
			}
			if len(missing) > 0 {
				cmd.PrintErrf("None of those nodes held the shards %v: their calls and emergencies are not in the backup.\n", missing)
			}
			if err := save(args[0], b.Write); err != nil {
				return err
			}
			fmt.Println("saved", args[0])
			if trail == "" {
				return nil
			}
			return saveTrail(cmd, &client, b, salvage, trail)
		},
	}
	client.define(cmd.Flags())
	cmd.Flags().StringVar(&trail, "audit", "", "also save the audit trail, in this `file`")
	cmd.Flags().StringArrayVar(&salvage, "from-data", nil,
		"read this data `directory` of a stopped node instead; give one for each survivor of a lost quorum")
	return cmd
}

func fetchBackup(ctx context.Context, client *apiClient) (b *cluster.Backup, _ error) {
	ctx, cancel := context.WithTimeout(ctx, transferTimeout)
	defer cancel()
	err := client.exchange(ctx, http.MethodGet, "/v1/backup", nil, func(body io.Reader) (err error) {
		b, err = cluster.ReadBackup(body)
		return err
	})
	return b, err
}

// save replaces a file only with a whole one, which only its owner can read.
func save(path string, write func(io.Writer) error) error {
	file, err := os.CreateTemp(filepath.Dir(path), filepath.Base(path)+".*")
	if err != nil {
		return err
	}
	defer os.Remove(file.Name())
	if err := errors.Join(write(file), file.Sync(), file.Close()); err != nil {
		return err
	}
	return os.Rename(file.Name(), path)
}

func restoreCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "restore FILE",
		Short: "Put a backup's provisioning back, or make a new cluster of all of it",
		Long: "Put a backup's users, groups, aliases and settings back into a running cluster, and delete those that it lacks.\n" +
			"With --into-data, make a new cluster of all of it instead: registrations, calls and emergencies too.",
		Example: "  holdfast restore holdfast.backup --dry-run\n  holdfast restore holdfast.backup --into-data n1-data --name n1",
		Args:    cobra.ExactArgs(1),
	}
	client, dryRun := newReporter(cmd), dryRunFlag(cmd)
	defineYes(cmd)
	into := cmd.Flags().String("into-data", "", "make this new data `directory` a cluster of one node, and leave any running cluster alone")
	name := cmd.Flags().String("name", "n1", "that node's `name`")
	trail := cmd.Flags().String("audit", "", "with --into-data, also restore the audit trail from this `file` of 'holdfast backup --audit'")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if *into != "" && *dryRun {
			return errors.New("--dry-run is for a running cluster, and does not go with --into-data")
		}
		if *into == "" && *trail != "" {
			return errors.New("--audit needs --into-data: a running cluster keeps its own audit trail")
		}
		content, err := os.ReadFile(args[0])
		if err != nil {
			return err
		}
		b, err := cluster.ReadBackup(bytes.NewReader(content))
		if err != nil {
			return fmt.Errorf("%s: %w", args[0], err)
		}
		cmd.PrintErrln("The backup is as of", b.Taken().Format(time.RFC3339))
		if *into == "" {
			query, body := url.Values{"dry_run": {fmt.Sprint(*dryRun)}}, func() io.Reader { return bytes.NewReader(content) }
			if err := client.confirm(cmd, transferTimeout, "/v1/restore", query, body); err != nil {
				return err
			}
			return client.update(cmd, http.MethodPost, "/v1/restore?"+query.Encode(), body(), listLimit(*dryRun))
		}
		if *trail == "" {
			err = b.Restore(*into, *name)
		} else {
			err = restoreWithTrail(b, *into, *name, *trail)
		}
		if err != nil {
			return err
		}
		fmt.Printf("Start it with --data %s --name %s and no --peers; then let the others --join.\n", *into, *name)
		return nil
	}
	return cmd
}
