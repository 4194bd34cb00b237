package isolation

import (
	"context"
	"log/slog"
	"maps"
	"os"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"holdfast/cluster"
)

func openLog(t require.TestingT, dir string) *Log {
	l, err := OpenLog(dir, slog.New(slog.DiscardHandler))
	require.NoError(t, err)
	return l
}

func TestTheLogKeepsItsTablesAndLeavesNoFileWhenEmpty(t *testing.T) {
	rapid.Check(t, func(r *rapid.T) {
		dir, tables := t.TempDir(), []string{"a", "b"}
		l, want := openLog(r, dir), map[string]map[string][]byte{"a": {}, "b": {}}
		for range rapid.IntRange(1, 6).Draw(r, "steps") {
			table, key := rapid.SampledFrom(tables).Draw(r, "table"), rapid.SampledFrom([]string{"x", "y"}).Draw(r, "key")
			switch value := []byte(rapid.SampledFrom([]string{"1", "2", "delete", "drop", "restart"}).Draw(r, "step")); string(value) {
			case "delete":
				l.Write(table, []cluster.Change{{Key: key}})
				delete(want[table], key)
			case "drop":
				l.Drop(table)
				clear(want[table])
			case "restart":
				l.Close()
				l = openLog(r, dir)
			default:
				l.Write(table, []cluster.Change{{Key: key, Value: value}})
				want[table][key] = value
			}
		}
		l.Close()
		_, err := os.Stat(filepath.Join(dir, FileName))
		require.Equal(r, len(want["a"])+len(want["b"]) > 0, err == nil)
		l = openLog(r, dir)
		defer l.Close()
		for _, table := range tables {
			require.Equal(r, want[table], maps.Collect(RecordsIn(l.Records(table))))
		}
	})
}

func TestADamagedLogIsSetAside(t *testing.T) {
	dir := t.TempDir()
	require.NoError(t, os.WriteFile(filepath.Join(dir, FileName), []byte("not a log"), 0o600))
	l := openLog(t, dir)
	l.Write("a", []cluster.Change{{Key: "x", Value: []byte("1")}})
	l.Close()

	require.FileExists(t, filepath.Join(dir, FileName+".damaged"))
	l = openLog(t, dir)
	defer l.Close()
	require.True(t, l.Has("a"))
}

func TestATermCommitsAlthoughTheDiskHasFailed(t *testing.T) {
	dir := t.TempDir()
	l := openLog(t, filepath.Join(dir, "missing"))
	term := NewTerm(t.Context(), l, "a")
	require.NoError(t, term.Commit([]cluster.Change{{Key: "x", Value: []byte("1")}}))
	require.Equal(t, []byte("1"), maps.Collect(term.Records())["x"])

	require.NoError(t, os.Mkdir(filepath.Join(dir, "missing"), 0o700))
	l.Close()
	l = openLog(t, filepath.Join(dir, "missing"))
	defer l.Close()
	require.True(t, l.Has("a"), "it is written once the disk is back")
}

func TestTermsOfOneTableAreOneIsolation(t *testing.T) {
	l := openLog(t, t.TempDir())
	defer l.Close()
	ctx, end := context.WithCancel(t.Context())
	first := NewTerm(ctx, l, "a")
	change := []cluster.Change{{Key: "x", Value: []byte("1")}}
	require.NoError(t, first.Commit(change))
	end()
	require.Error(t, first.Commit(change))

	second := NewTerm(t.Context(), l, "a")
	require.Equal(t, first.Isolation(), second.Isolation())
	require.Greater(t, second.Number(), first.Number())
	l.Drop("a")
	require.NotEqual(t, first.Isolation(), NewTerm(t.Context(), l, "a").Isolation())
}
