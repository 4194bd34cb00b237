package main

import (
	"fmt"
	"io"
	"os"
	"path/filepath"

	"github.com/spf13/cobra"

	"holdfast/cluster"
	"holdfast/internal/machine/journal"
	"holdfast/internal/model"
	"holdfast/internal/operator/audit"
)

// The audit trail that goes with a backup. It can have gigabytes, so it has a file of its own, and is never held in memory.

// saveTrail must follow the backup, so that the trail has all that the backup's shards have let go of.
func saveTrail(cmd *cobra.Command, client *apiClient, b *cluster.Backup, salvage []string, path string) error {
	if len(salvage) == 0 {
		return client.downloadTo(cmd, "/v1/backup/audit", path, true)
	}
	var stores []*audit.Store
	for _, dir := range salvage {
		store, err := audit.Open(filepath.Join(dir, "audit"), b.Shards(), audit.Retention{})
		if err != nil {
			return err
		}
		stores = append(stores, store)
	}
	err := save(path, func(w io.Writer) error { return audit.WriteArchive(w, stores...) })
	if err == nil {
		fmt.Fprintln(cmd.OutOrStdout(), "saved", path)
	}
	return err
}

// restoreWithTrail checks the trail first, so that a bad one leaves no data directory behind.
func restoreWithTrail(b *cluster.Backup, dir, name, path string) error {
	last := make([]*model.AuditChunk, b.Shards())
	for shard := range last {
		stored, err := journal.Load(b.Records(shard))
		if err != nil {
			return err
		}
		if count := len(stored.Chunks); count > 0 {
			last[shard] = stored.Chunks[count-1]
		}
	}
	file, err := os.Open(path)
	if err != nil {
		return err
	}
	defer file.Close()
	if err := audit.CheckArchive(file, last); err != nil {
		return fmt.Errorf("%s: %w", path, err)
	}
	if _, err := file.Seek(0, io.SeekStart); err != nil {
		return err
	}
	if err := b.Restore(dir, name); err != nil {
		return err
	}
	store, err := audit.Open(filepath.Join(dir, "audit"), b.Shards(), audit.Retention{})
	if err != nil {
		return err
	}
	return store.Restore(file, last)
}
