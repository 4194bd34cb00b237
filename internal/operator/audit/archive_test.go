package audit

import (
	"bytes"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"holdfast/internal/model"
)

func numberedChunk(first uint64, user string) *model.AuditChunk {
	return &model.AuditChunk{First: first, Events: []*model.AuditEvent{{User: user}}}
}

func archiveOfThree(t testing.TB) []byte {
	s, err := Open(t.TempDir(), 2, Retention{time.Hour, 1 << 30})
	require.NoError(t, err)
	require.NoError(t, s.Append(1, []*model.AuditChunk{numberedChunk(0, "ann"), numberedChunk(1, "bob"), numberedChunk(2, "cat")}))
	var archive bytes.Buffer
	require.NoError(t, WriteArchive(&archive, s))
	return archive.Bytes()
}

func TestARestoredTrailEndsWhereItsBackupDoes(t *testing.T) {
	archive, last := archiveOfThree(t), []*model.AuditChunk{nil, numberedChunk(1, "bob")}
	require.NoError(t, CheckArchive(bytes.NewReader(archive), last))
	s, err := Open(t.TempDir(), 2, Retention{time.Hour, 1 << 30})
	require.NoError(t, err)
	require.NoError(t, s.Restore(bytes.NewReader(archive), last))
	require.EqualValues(t, 2, s.Next(1))

	require.ErrorContains(t, CheckArchive(bytes.NewReader(archive), []*model.AuditChunk{nil, numberedChunk(1, "dan")}), "another cluster")
	require.ErrorContains(t, CheckArchive(bytes.NewReader(archive), last[:1]), "has 2 shards, and the backup 1")
	for size := range len(archive) {
		require.Error(t, CheckArchive(bytes.NewReader(archive[:size]), last), "cut at %d", size)
	}
}

func FuzzReadArchive(f *testing.F) {
	f.Add(archiveOfThree(f))
	f.Fuzz(func(t *testing.T, archive []byte) {
		_ = ReadArchive(bytes.NewReader(archive), 2, func(shard int, _ *model.AuditChunk) error {
			require.Contains(t, []int{0, 1}, shard)
			return nil
		})
	})
}
