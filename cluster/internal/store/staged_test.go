package store

import (
	"testing"

	"github.com/stretchr/testify/require"
)

func TestAStagedListExpandsOnlyFromItsOwnPieces(t *testing.T) {
	list := []Change{{"a", []byte("first")}, {"b", nil}}
	pieces, whole := Stage("n1", list, 4)
	records := Table{}
	expand := func() ([]Change, error) {
		return Expand([]Change{whole}, func(key string) []byte { return records[key] })
	}
	records.Apply(pieces[:len(pieces)-1])
	_, err := expand()
	require.ErrorIs(t, err, errPieces)

	others, _ := Stage("n1", []Change{{"a", []byte("other")}, {"b", nil}}, 4)
	records.Apply(others)
	_, err = expand()
	require.ErrorIs(t, err, errPieces)

	records.Apply(pieces)
	expanded, err := expand()
	require.NoError(t, err)
	require.Equal(t, append(list, Discard("n1", records)...), expanded)
	records.Apply(expanded)
	require.Equal(t, Table{"a": []byte("first")}, records)
}

func FuzzExpand(f *testing.F) {
	pieces, whole := Stage("n1", []Change{{"a", []byte("first")}}, 100)
	f.Add(whole.Value, pieces[0].Value)
	f.Fuzz(func(t *testing.T, value, piece []byte) {
		records := Table{pieceKey("n1", 0): piece}
		changes, err := Expand([]Change{{stagedKey, value}}, func(key string) []byte { return records[key] })
		if err == nil {
			require.Equal(t, Change{Key: pieceKey("n1", 0)}, changes[len(changes)-1])
		}
	})
}
