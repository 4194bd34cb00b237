package cluster

import (
	"bytes"
	"compress/gzip"
	"strings"
	"testing"

	"holdfast/cluster/internal/store"

	"github.com/stretchr/testify/require"
)

func sampleBackup() []byte {
	b := newBackup(1, 3)
	b.groups = []store.State{{Records: store.Table{"user": []byte("ann")}}, {Records: store.Table{"call": []byte("up")}}}
	var file bytes.Buffer
	_ = b.Write(&file)
	return file.Bytes()
}

func zipped(text []byte) *bytes.Buffer {
	var file bytes.Buffer
	w := gzip.NewWriter(&file)
	_, _ = w.Write(text)
	w.Close()
	return &file
}

func TestBadBackupIsRefused(t *testing.T) {
	whole := sampleBackup()
	for size := range len(whole) {
		_, err := ReadBackup(bytes.NewReader(whole[:size]))
		require.Error(t, err, "cut to %d bytes", size)
	}
	_, err := ReadBackup(zipped([]byte(`{"holdfast_backup": 99, "shards": "many"}` + "\n")))
	require.ErrorContains(t, err, "has format 99")
	_, err = ReadBackup(strings.NewReader("users: []"))
	require.ErrorContains(t, err, "not a Holdfast backup")
}

func TestSalvageTakesEachShardFromItsBestCopy(t *testing.T) {
	c := startCluster(t, 3, 1)
	c.awaitSettled()
	c.commit(0, set("call", "old"))
	c.stop("n3")
	term := c.commit(0, set("call", "new"))
	c.stop("n1", "n2")

	b, missing, err := Salvage(c.configs["n3"].Dir, c.configs["n2"].Dir)
	require.NoError(t, err)
	require.Empty(t, missing)
	require.ErrorContains(t, b.Restore(c.configs["n2"].Dir, "n2"), "is not empty")
	cfg := c.newcomer("n2")
	require.NoError(t, b.Restore(cfg.Dir, "n2"))
	c.configs["n2"] = cfg
	c.start("n2")
	require.Equal(t, map[string]string{"call": "new"}, c.records(0))
	require.Greater(t, c.commit(0).Number(), term.Number())
}

func FuzzReadBackup(f *testing.F) {
	f.Add([]byte(`{"holdfast_backup":1,"shards":1,"replicas":1}` + "\n\x07\x00\x00\x00\x00\x00\x00\x00\x07\x00\x00\x00\x00\x00\x00\x00"))
	f.Fuzz(func(t *testing.T, input []byte) {
		if b, err := ReadBackup(zipped(input)); err == nil {
			require.Len(t, b.groups, b.header.Shards+1)
		}
	})
}
