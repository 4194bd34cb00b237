package radio

import (
	"context"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestFeedSkipsToAMatchAndKeepsTheRest(t *testing.T) {
	var f Feed[int]
	go func() {
		for i := range 5 {
			f.add(i)
		}
		f.close(ErrClosed)
	}()
	got, err := f.Await(t.Context(), func(i int) bool { return i >= 3 })
	require.NoError(t, err)
	assert.Equal(t, 3, got)
	got, err = f.Next(t.Context())
	require.NoError(t, err)
	assert.Equal(t, 4, got)
	_, err = f.Next(t.Context())
	assert.ErrorIs(t, err, ErrClosed)
}

func TestUnreadFeedKeepsOnlyTheNewest(t *testing.T) {
	var f Feed[int]
	for i := range feedLength + 10 {
		f.add(i)
	}
	items := f.Drain()
	assert.Len(t, items, feedLength)
	assert.Equal(t, 10, items[0])

	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	_, err := f.Next(ctx)
	assert.ErrorIs(t, err, context.Canceled)
}
