package transport

import (
	"context"
	"errors"
	"net"
	"net/netip"
	"runtime"
	"sync"
	"time"

	"holdfast/internal/platform/udp"
	"holdfast/sip/internal/limit"
	"holdfast/sip/internal/wire"
)

const (
	// readBatch is above what a busy socket gathers in gatherTime. Each datagram of a batch needs room for the largest message.
	readBatch = 16
	// lagEvery is how many datagrams pass, at least, between two looks at how long they wait.
	lagEvery = 8
	// yieldEvery is how many datagrams are read before other goroutines get a turn, since the socket may never be empty.
	yieldEvery = 64

	// To wake the reader costs more CPU than to handle a message. So a socket that has had busyCount datagrams within
	// busySpan is read only every gatherTime. The messages of one such round then also share their writes to other nodes.
	busyCount  = 8
	busySpan   = 16 * time.Millisecond
	gatherTime = 2 * time.Millisecond
)

// datagramSocket is a socket with a poller of its own, so that each socket can use a core.
type datagramSocket struct {
	poller *udp.SoloPoller

	mu     sync.RWMutex // Held to write, so that the descriptor is not closed and reused meanwhile.
	socket *udp.Socket
	closed bool
}

func bindDatagramSocket(address netip.AddrPort, mark uint8) (*datagramSocket, error) {
	socket, err := udp.Bind(address, udp.Options{DSCP: mark, Buffer: udpBuffer, ReusePort: true})
	if err != nil {
		return nil, err
	}
	poller, err := udp.NewSoloPoller(socket)
	if err != nil {
		return nil, errors.Join(err, socket.Close())
	}
	return &datagramSocket{poller: poller, socket: socket}, nil
}

// serve passes each datagram to receive, until ctx has ended and stop is called.
func (s *datagramSocket) serve(ctx context.Context, lag *limit.SocketLag, receive func([]byte, netip.AddrPort)) error {
	r := &datagramReader{socket: s.socket, batch: udp.NewReader(readBatch, wire.MaxMessage), lag: lag, receive: receive}
	return s.poller.Run(func() error {
		r.drain(ctx)
		if !r.isBusy() {
			return nil
		}
		return s.poller.Unwatched(func() { r.readWhileBusy(ctx) })
	})
}

func (s *datagramSocket) stop() error { return s.poller.Stop() }

// close must not be called while serve runs.
func (s *datagramSocket) close() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.closed = true
	return errors.Join(s.poller.Close(), s.socket.Close())
}

func (s *datagramSocket) write(data []byte, to netip.AddrPort) error {
	s.mu.RLock()
	defer s.mu.RUnlock()
	if s.closed {
		return net.ErrClosed
	}
	return s.socket.WriteTo(data, to)
}

// datagramReader belongs to the goroutine of a socket's poller.
type datagramReader struct {
	socket  *udp.Socket
	batch   *udp.Reader
	lag     *limit.SocketLag
	receive func([]byte, netip.AddrPort)

	sinceLag, sinceYield int // In datagrams.
	recent               int // The datagrams since spanBegan.
	spanBegan, busyUntil time.Time
	readAt               time.Time
}

func (r *datagramReader) isBusy() bool { return r.readAt.Before(r.busyUntil) }

func (r *datagramReader) readWhileBusy(ctx context.Context) {
	for ctx.Err() == nil && r.isBusy() {
		time.Sleep(gatherTime - time.Since(r.readAt))
		r.drain(ctx)
	}
}

// drain reads until a batch is not full.
func (r *datagramReader) drain(ctx context.Context) {
	for ctx.Err() == nil {
		n := r.batch.Read(r.socket)
		r.readAt = time.Now()
		r.count(n, r.readAt)
		for i := range n {
			from, data := r.batch.Datagram(i)
			r.receive(data, from)
		}
		if n < readBatch {
			return
		}
		r.yieldIfDue()
	}
}

// count notes a batch that has just been read.
func (r *datagramReader) count(datagrams int, now time.Time) {
	if datagrams == 0 {
		return
	}
	if now.Sub(r.spanBegan) > busySpan {
		r.spanBegan, r.recent = now, 0
	}
	r.recent += datagrams
	if r.recent >= busyCount {
		r.busyUntil = now.Add(2 * busySpan)
	}
	r.sinceLag += datagrams
	if r.sinceLag < lagEvery {
		return
	}
	r.sinceLag = 0
	arrival, known := r.socket.LastArrival()
	if known {
		r.lag.Observe(now.Sub(arrival), now)
	}
}

func (r *datagramReader) yieldIfDue() {
	r.sinceYield += readBatch
	if r.sinceYield >= yieldEvery {
		r.sinceYield = 0
		runtime.Gosched()
	}
}
