package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"time"

	"github.com/spf13/cobra"

	"holdfast/cluster"
)

const transferTimeout = 2 * time.Minute

func backupCommand() *cobra.Command {
	var client apiClient
	var salvage []string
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
				b, err = download(cmd.Context(), &client)
			}
			if err != nil {
				return err
			}
			if len(missing) > 0 {
				cmd.PrintErrf("None of those nodes held the shards %v: their calls and emergencies are not in the backup.\n", missing)
			}
			if err := save(b, args[0]); err != nil {
				return err
			}
			fmt.Println("saved", args[0])
			return nil
		},
	}
	client.define(cmd.Flags())
	cmd.Flags().StringArrayVar(&salvage, "from-data", nil, "read this data `directory` of a stopped node instead; give one for each survivor of a lost quorum")
	return cmd
}

func download(ctx context.Context, client *apiClient) (b *cluster.Backup, _ error) {
	ctx, cancel := context.WithTimeout(ctx, transferTimeout)
	defer cancel()
	err := client.exchange(ctx, http.MethodGet, "/v1/backup", nil, func(body io.Reader) (err error) {
		b, err = cluster.ReadBackup(body)
		return err
	})
	return b, err
}

// save replaces a file only with a whole backup, which only its owner can read.
func save(b *cluster.Backup, path string) error {
	file, err := os.CreateTemp(filepath.Dir(path), filepath.Base(path)+".*")
	if err != nil {
		return err
	}
	defer os.Remove(file.Name())
	if err := errors.Join(b.Write(file), file.Sync(), file.Close()); err != nil {
		return err
	}
	return os.Rename(file.Name(), path)
}

func restoreCommand() *cobra.Command {
	var client apiClient
	var into, name string
	cmd := &cobra.Command{
		Use:   "restore FILE",
		Short: "Put a backup's users, groups and settings back into a running cluster, or make a new cluster of all of it",
		Args:  cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			content, err := os.ReadFile(args[0])
			if err != nil {
				return err
			}
			b, err := cluster.ReadBackup(bytes.NewReader(content))
			if err != nil {
				return fmt.Errorf("%s: %w", args[0], err)
			}
			taken := b.Taken().Format(time.RFC3339)
			if into != "" {
				if err := b.Restore(into, name); err != nil {
					return err
				}
				fmt.Printf("%s holds the cluster as of %s. Start it with --name %s and no --peers; then let the others --join.\n", into, taken, name)
				return nil
			}
			ctx, cancel := context.WithTimeout(cmd.Context(), transferTimeout)
			defer cancel()
			var answer struct{ Changed int }
			if err := client.exchange(ctx, http.MethodPost, "/v1/restore", bytes.NewReader(content), decodeInto(&answer)); err != nil {
				return err
			}
			fmt.Printf("restored what was provisioned as of %s: %s changed\n", taken, count(answer.Changed, "record", "records"))
			return nil
		},
	}
	client.define(cmd.Flags())
	cmd.Flags().StringVar(&into, "into-data", "", "make this new data `directory` a cluster of one node, and leave any running cluster alone")
	cmd.Flags().StringVar(&name, "name", "n1", "that node's `name`")
	return cmd
}
