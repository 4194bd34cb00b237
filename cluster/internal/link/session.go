package link

import (
	"bufio"
	"context"
	"crypto/tls"
	"io"
	"net"
	"slices"
	"sync"
	"sync/atomic"

	"holdfast/internal/platform/wake"

	"golang.org/x/sys/unix"
)

// maxIdleBuffer bounds the write buffers that are kept between writes.
const maxIdleBuffer = 256 << 10

// session is one connection. Senders only queue; one goroutine writes all that
// has gathered, so a peer that does not read blocks nobody else.
type session struct {
	mesh     *Mesh
	peer     string
	ctx      context.Context
	close    context.CancelFunc
	replaced chan struct{} // Closed when the next session has started.
	reading  sync.WaitGroup
	heard    atomic.Bool
	queued   wake.Signal

	mu       sync.Mutex
	urgent   []byte  // Encoded frames, written before any further part of a large body.
	large    []frame // Requests and replies that take turns, a part at a time.
	spoke    bool    // Since the last tick.
	lastCall uint64
	outgoing map[uint64]*outgoingCall
	incoming map[uint64]*incomingCall
}

func newSession(m *Mesh, peer string) *session {
	s := &session{
		mesh:     m,
		peer:     peer,
		replaced: make(chan struct{}),
		queued:   wake.NewSignal(),
		outgoing: map[uint64]*outgoingCall{},
		incoming: map[uint64]*incomingCall{},
	}
	s.ctx, s.close = context.WithCancel(m.ctx)
	return s
}

func (s *session) start(conn *tls.Conn) {
	limitUnsent(conn.NetConn())
	// The TCP connection is closed, not the TLS one, whose farewell could block.
	context.AfterFunc(s.ctx, func() { conn.NetConn().Close() })
	s.reading.Add(1)
	s.mesh.running.Go(func() {
		defer s.reading.Done()
		defer s.close()
		s.mesh.cfg.Logger.Debug("a cluster link closed", "peer", s.peer, "cause", s.read(conn))
	})
	s.mesh.running.Go(func() {
		defer s.close()
		s.write(conn)
	})
}

// limitUnsent stops the kernel from queueing megabytes of a large body ahead of
// urgent frames. Without it the link is only less fair, so errors are ignored.
func limitUnsent(conn net.Conn) {
	if raw, err := conn.(*net.TCPConn).SyscallConn(); err == nil {
		_ = raw.Control(func(fd uintptr) {
			_ = unix.SetsockoptInt(int(fd), unix.IPPROTO_TCP, unix.TCP_NOTSENT_LOWAT, 2*partSize)
		})
	}
}

func (s *session) isOpen() bool { return s.ctx.Err() == nil }

// closeAndDrain returns when no further message will come from this session.
func (s *session) closeAndDrain() {
	s.close()
	s.reading.Wait()
}

func (s *session) send(route Route, message []byte, mayDrop bool) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if !s.isOpen() || mayDrop && len(s.urgent) > maxBacklog {
		return false
	}
	s.enqueue(frame{kind: kindMessage, route: route, body: message})
	return true
}

func (s *session) heartbeat() {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.spoke {
		s.spoke = false
	} else if s.isOpen() {
		s.enqueue(frame{kind: kindHeartbeat})
	}
}

// enqueue copies a small body, and keeps a reference to a large one. The caller holds mu.
func (s *session) enqueue(f frame) {
	if len(f.body) > partSize && f.kind != kindMessage {
		s.large = append(s.large, f)
	} else {
		s.urgent = f.append(s.urgent)
	}
	s.spoke = true
	s.queued.Raise()
}

func (s *session) write(conn io.Writer) {
	defer s.discardQueue()
	var buffer []byte
	for {
		select {
		case <-s.queued:
		case <-s.ctx.Done():
			return
		}
		buffer = s.dequeue(buffer[:0])
		if _, err := conn.Write(buffer); err != nil {
			return
		}
		if cap(buffer) > maxIdleBuffer {
			buffer = nil
		}
	}
}

// dequeue trades an empty buffer for the urgent frames and one part of a large body.
func (s *session) dequeue(empty []byte) []byte {
	s.mu.Lock()
	defer s.mu.Unlock()
	buffer := s.urgent
	s.urgent = empty
	if len(s.large) == 0 {
		return buffer
	}
	next := s.large[0]
	s.large = slices.Delete(s.large, 0, 1)
	part, last := next.cut()
	if !last {
		s.large = append(s.large, next)
	}
	s.queued.Raise()
	return part.append(buffer)
}

// discardQueue frees memory: a closed session stays for as long as its peer is away.
func (s *session) discardQueue() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.urgent, s.large = nil, nil
}

func (s *session) read(conn io.Reader) error {
	defer s.discardRequests()
	frames := frameReader{source: bufio.NewReaderSize(conn, 16<<10)}
	for {
		f, err := frames.next()
		if err != nil {
			return err
		}
		s.heard.Store(true)
		switch f.kind {
		case kindMessage:
			s.mesh.handler.Receive(s.peer, f.route, f.body)
		case kindRequest, kindRequestPart:
			err = s.receiveRequest(f)
		case kindReply, kindReplyPart, kindFailure:
			err = s.receiveReply(f)
		case kindCancel:
			s.receiveCancel(f.call)
		}
		if err != nil {
			return err
		}
	}
}
