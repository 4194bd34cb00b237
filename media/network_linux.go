package media

import (
	"errors"
	"maps"
	"runtime"
	"sync/atomic"
	"time"

	gneterrors "github.com/panjf2000/gnet/v2/pkg/errors"
	"github.com/panjf2000/gnet/v2/pkg/netpoll"
	"github.com/panjf2000/gnet/v2/pkg/queue"
	"golang.org/x/sys/unix"
)

// batchNetwork is one goroutine on gnet's poller, which moves packets in batches.
// gnet's own UDP engine would read them one at a time, and allocate for each.
type batchNetwork struct {
	loop   *loop
	poller *netpoll.Poller
	// sockets is by descriptor. listen replaces the map, so the loop needs no lock.
	sockets atomic.Pointer[map[int]*batchSocket]
	stopped chan struct{}

	// These belong to the loop.
	reader reader
	writer writer
	window batchWindow
}

func newNativeNetwork(l *loop) (network, error) {
	poller, err := netpoll.OpenPoller()
	if err != nil {
		return nil, err
	}
	n := &batchNetwork{loop: l, poller: poller, stopped: make(chan struct{})}
	n.reader.init()
	n.sockets.Store(&map[int]*batchSocket{})
	go func() {
		defer close(n.stopped)
		if err := poller.Polling(n.readable); !errors.Is(err, gneterrors.ErrEngineShutdown) {
			l.logger.Error("a media loop has stopped", "error", err)
		}
	}()
	return n, nil
}

func (n *batchNetwork) listen(p *port) (socket, error) {
	fd, err := bindUDP(p.address, n.loop.marks[p.channel], p.block.floating)
	if err != nil {
		return nil, err
	}
	s := &batchSocket{network: n, port: p, fd: fd}
	before := n.sockets.Load()
	after := maps.Clone(*before)
	after[fd] = s
	n.sockets.Store(&after)
	// Level-triggered: a socket gets one batch a turn, so a flooded one cannot starve the rest.
	if err := n.poller.AddRead(&netpoll.PollAttachment{FD: fd}, false); err != nil {
		n.sockets.Store(before)
		return nil, errors.Join(err, unix.Close(fd))
	}
	return s, nil
}

func (n *batchNetwork) wake() {
	err := n.poller.Trigger(queue.HighPriority, func(any) error {
		n.loop.onWake(clock())
		return nil
	}, nil)
	if err != nil {
		n.loop.logger.Error("cannot wake a media loop", "error", err)
	}
}

func (n *batchNetwork) close() error {
	stop := func(any) error { return gneterrors.ErrEngineShutdown }
	if err := n.poller.Trigger(queue.HighPriority, stop, nil); err != nil {
		return err
	}
	<-n.stopped
	errs := []error{n.poller.Close()}
	for fd := range *n.sockets.Load() {
		errs = append(errs, unix.Close(fd))
	}
	return errors.Join(errs...)
}

func (n *batchNetwork) readable(fd int, _ netpoll.IOEvent, _ netpoll.IOFlags) error {
	s := (*n.sockets.Load())[fd]
	if s.port.channel != floorChannel { // Somebody is waiting to talk.
		sleep(n.window.admit(&s.lastWindow, clock()))
	}
	packets := s.read()
	n.window.count(len(packets))
	n.loop.receive(s.port, packets, clock())
	return nil
}

// sleep goes to the kernel, because the runtime rounds short sleeps up to a millisecond.
func sleep(d time.Duration) {
	if d <= 0 {
		return
	}
	if singleCore {
		runtime.Gosched() // The runtime does not hand a core on during so short a system call.
	}
	span := unix.NsecToTimespec(int64(d))
	_ = unix.Nanosleep(&span, nil) // A signal only ends the wait early.
}

var singleCore = runtime.GOMAXPROCS(0) == 1
