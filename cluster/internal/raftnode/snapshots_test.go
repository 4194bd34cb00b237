package raftnode

import (
	"io"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/hashicorp/go-hclog"
	"github.com/hashicorp/raft"
	"github.com/stretchr/testify/require"

	"holdfast/cluster/internal/transport"
)

func TestALargeSnapshotIsSyncedAndFreedInSteps(t *testing.T) {
	storage, _ := newStorage(t)
	var warnings strings.Builder
	store, err := storage.openSnapshots(hclog.New(&hclog.LoggerOptions{Level: hclog.Warn, Output: &warnings}))
	require.NoError(t, err)
	const size = freeStep + syncStep
	var index uint64
	// write returns the snapshot's ID, and a descriptor through which its file can be seen once it is deleted.
	write := func() (string, *os.File) {
		index++
		sink, err := store.Create(raft.SnapshotVersionMax, index, 1, configurationOf(pair), 1, &transport.Transport{})
		require.NoError(t, err)
		for range 2 * size / syncStep {
			_, err := io.WriteString(sink, strings.Repeat("x", syncStep/2))
			require.NoError(t, err)
			require.Less(t, sink.(*snapshotSink).unsynced, syncStep)
		}
		require.NoError(t, sink.Close())
		file, err := store.openState(sink.ID())
		require.NoError(t, err)
		t.Cleanup(func() { file.Close() })
		return sink.ID(), file
	}
	sizeOf := func(file *os.File) int {
		info, err := file.Stat()
		require.NoError(t, err)
		return int(info.Size())
	}

	id, _ := write()
	_, source, err := store.Open(id)
	require.NoError(t, err)
	_, linked := write()
	fetched, err := io.Copy(io.Discard, source)
	require.NoError(t, err)
	require.EqualValues(t, size, fetched, "one that is being read is left whole")
	require.NoError(t, source.Close())

	require.NoError(t, os.Link(linked.Name(), filepath.Join(storage.Path, "copy")))
	_, unused := write()
	require.Equal(t, size, sizeOf(linked), "and so is one that has another name")

	write()
	require.LessOrEqual(t, sizeOf(unused), freeStep)
	require.Empty(t, warnings.String())
}
