package pace

import (
	"bytes"
	"io"
	"testing"
	"testing/iotest"
	"time"

	"github.com/stretchr/testify/require"
)

func TestACopyInBlocksIsWhole(t *testing.T) {
	for _, size := range []int{0, 1, Block, 2*Block + 1} {
		data := bytes.Repeat([]byte("abc"), Block)[:size]
		read, err := ReadAll(bytes.NewReader(data))
		require.NoError(t, err)
		require.True(t, bytes.Equal(data, read))
		require.True(t, string(data) == String(data))

		_, err = ReadAll(io.MultiReader(bytes.NewReader(data), iotest.ErrReader(io.ErrUnexpectedEOF)))
		require.ErrorIs(t, err, io.ErrUnexpectedEOF)
	}
}

func TestOnlyLongWorkRests(t *testing.T) {
	var p Pacer
	began := time.Unix(1, 0)
	require.False(t, p.isDue(began))
	require.False(t, p.isDue(began.Add(stint-1)))
	require.True(t, p.isDue(began.Add(stint)))
	for range stepsPerLook {
		p.Step()
	}
	require.True(t, p.began.After(began), "a rest begins a new stint")
}
