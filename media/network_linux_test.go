package media

import (
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"
)

func TestOnlyABusyLoopWaits(t *testing.T) {
	var r batchWindow
	var a, b uint64 // Two sockets.
	read := func(socket *uint64, microseconds time.Duration, packets int) time.Duration {
		wait := r.admit(socket, time.Hour+microseconds*time.Microsecond)
		r.count(packets)
		return wait / time.Microsecond
	}
	require.Zero(t, read(&a, 0, 1))
	require.Zero(t, read(&a, 100, 1), "two packets are no load")
	require.Zero(t, read(&a, 200, busyWindow))

	require.Zero(t, read(&a, 1000, busyWindow), "a new window")
	require.Zero(t, read(&b, 1100, 1), "each socket has one turn")
	require.EqualValues(t, 700, read(&a, 1300, 1))

	require.Zero(t, read(&b, 2100, readBatch))
	require.Zero(t, read(&b, 2200, 1), "there is a backlog")

	require.Zero(t, read(&a, 9000, 1))
	require.Zero(t, read(&a, 9001, 1), "idle again")
}

func TestKernelDropsAreCounted(t *testing.T) {
	stop := newStopper()
	r := newRig(t, relayHost, false, stop.pausedWithin)
	fd := r.lanes[0].ports[audioChannel].socket.(*batchSocket).socket.Descriptor()
	require.NoError(t, unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUF, 100<<10))

	const flood = 2000
	e := r.endpoint(radioHost, 0, audioChannel)
	e.send(speech(codec, "x"))
	<-stop.stopped
	for range flood {
		e.send(speech(codec, "x"))
	}
	close(stop.resume)
	require.Eventually(t, func() bool {
		dropped := r.metric("kernel")
		return dropped > 0 && dropped+r.metric("packets_received_total") == 1+flood
	}, patience, time.Millisecond)
}
