package link

import (
	"context"
	"net"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

func TestARefusalIsHeardAlthoughTheFirstDialWasLost(t *testing.T) {
	var dials atomic.Int32
	abandoned := make(chan struct{})
	_, err := firstToAnswer(t.Context(), func(ctx context.Context) (net.Conn, error) {
		if dials.Add(1) > 1 {
			return nil, syscall.ECONNREFUSED
		}
		<-ctx.Done()
		close(abandoned)
		return nil, ctx.Err()
	}, time.Millisecond)
	require.ErrorIs(t, err, syscall.ECONNREFUSED)
	<-abandoned
}
