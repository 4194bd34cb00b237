package media

import (
	"context"
	"errors"
	"net"
	"sync"
	"syscall"

	"holdfast/internal/platform/dscp"
	"holdfast/internal/platform/wake"
)

// plainNetwork is portable: a goroutine for each socket, which take turns at being the loop.
type plainNetwork struct {
	loop    *loop
	turn    sync.Mutex
	woken   wake.Signal
	sockets []*plainSocket
	running sync.WaitGroup
	scratch [bufferSize]byte // For whoever has the turn.
}

type plainSocket struct {
	network *plainNetwork
	conn    *net.UDPConn
}

func newPlainNetwork(l *loop) *plainNetwork {
	n := &plainNetwork{loop: l, woken: wake.NewSignal()}
	n.running.Go(func() {
		for range n.woken {
			n.turn.Lock()
			l.onWake(clock())
			n.turn.Unlock()
		}
	})
	return n
}

func (n *plainNetwork) listen(p *port) (socket, error) {
	family := "udp4"
	if p.address.Addr().Is6() {
		family = "udp6"
	}
	marked := net.ListenConfig{Control: dscp.Control(p.address.Addr(), n.loop.marks[p.channel])}
	bound, err := marked.ListenPacket(context.Background(), family, p.address.String())
	if err != nil {
		return nil, err
	}
	conn := bound.(*net.UDPConn)
	// Where the system refuses this much, its default serves all but the largest groups.
	_ = conn.SetReadBuffer(socketBuffer)
	_ = conn.SetWriteBuffer(socketBuffer)
	s := &plainSocket{n, conn}
	n.sockets = append(n.sockets, s)
	n.running.Go(func() { s.serve(p) })
	return s, nil
}

func (n *plainNetwork) wake() {
	n.woken.Raise()
}

func (n *plainNetwork) close() error {
	var errs []error
	for _, s := range n.sockets {
		errs = append(errs, s.conn.Close())
	}
	close(n.woken)
	n.running.Wait()
	return errors.Join(errs...)
}

func (s *plainSocket) serve(p *port) {
	buffer := make([]byte, bufferSize)
	for {
		size, from, err := s.conn.ReadFromUDPAddrPort(buffer)
		if errors.Is(err, net.ErrClosed) {
			return
		}
		if err != nil {
			continue // It concerns one datagram.
		}
		now := clock()
		s.network.turn.Lock()
		s.network.loop.receive(p, []incoming{{normal(from), buffer[:size]}}, now)
		s.network.turn.Unlock()
	}
}

func (s *plainSocket) write(packets []outgoing) (written int) {
	for i := range packets {
		p := &packets[i]
		data := p.data
		if p.ownHeader {
			data = append(s.network.scratch[:0], data...)
			copy(data, p.header[:])
		}
		if _, err := s.conn.WriteToUDPAddrPort(data, p.to); err == nil {
			written++
		}
	}
	return written
}

// drain goes to the descriptor, because a UDPConn has no read that does not wait.
func (s *plainSocket) drain() (drained int) {
	raw, err := s.conn.SyscallConn()
	if err != nil {
		return 0
	}
	_ = raw.Control(func(fd uintptr) { // It fails only on a closed socket, where nothing waits.
		for ; drained < maxQueued; drained++ {
			if _, err := syscall.Read(int(fd), s.network.scratch[:]); err != nil {
				return
			}
		}
	})
	return drained
}
