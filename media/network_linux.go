package media

import (
	"errors"
	"runtime"
	"time"

	"golang.org/x/sys/unix"

	"holdfast/internal/platform/udp"
)

// batchNetwork is one goroutine on gnet's poller, which moves packets in batches.
type batchNetwork struct {
	loop    *loop
	poller  *udp.Poller
	sockets []*udp.Socket
	onWake  func() // It is made once, so that wake does not allocate it.
	stopped chan struct{}

	// These belong to the loop.
	reader  *udp.Reader
	packets [readBatch]incoming
	writer  *udp.Writer
	window  batchWindow
}

func newNativeNetwork(l *loop) (network, error) {
	poller, err := udp.NewPoller()
	if err != nil {
		return nil, err
	}
	n := &batchNetwork{
		loop:    l,
		poller:  poller,
		onWake:  func() { l.onWake(clock()) },
		stopped: make(chan struct{}),
		reader:  udp.NewReader(readBatch, bufferSize),
		writer:  udp.NewWriter(writeBatch),
	}
	go func() {
		defer close(n.stopped)
		if err := poller.Run(); err != nil {
			l.logger.Error("a media loop has stopped", "error", err)
		}
	}()
	return n, nil
}

// listen does not share the port: a second node on this address must fail, not steal packets.
func (n *batchNetwork) listen(p *port) (socket, error) {
	bound, err := udp.Bind(p.address, udp.Options{DSCP: n.loop.marks[p.channel], Buffer: socketBuffer, FreeBind: p.block.floating})
	if err != nil {
		return nil, err
	}
	s := &batchSocket{network: n, port: p, socket: bound}
	if err := n.poller.Watch(bound, func() { n.readable(s) }); err != nil {
		return nil, errors.Join(err, bound.Close())
	}
	n.sockets = append(n.sockets, bound)
	return s, nil
}

func (n *batchNetwork) wake() {
	if err := n.poller.Do(n.onWake); err != nil {
		n.loop.logger.Error("cannot wake a media loop", "error", err)
	}
}

func (n *batchNetwork) close() error {
	if err := n.poller.Stop(); err != nil {
		return err
	}
	<-n.stopped
	errs := []error{n.poller.Close()}
	for _, s := range n.sockets {
		errs = append(errs, s.Close())
	}
	return errors.Join(errs...)
}

func (n *batchNetwork) readable(s *batchSocket) {
	if s.port.channel != floorChannel { // Somebody is waiting to talk.
		sleep(n.window.admit(&s.lastWindow, clock()))
	}
	packets := s.read()
	n.window.count(len(packets))
	n.loop.receive(s.port, packets, clock())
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
