package link

import (
	"bufio"
	"bytes"
	"context"
	"crypto/tls"
	"encoding/binary"
	"io"
	"net"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"holdfast/internal/platform/wake"
)

const (
	// maxIdleBuffer bounds the write buffers that are kept between writes.
	maxIdleBuffer = 256 << 10
	// messageQuantum is about how much of the waiting messages one write takes, and so puts ahead of later urgent frames.
	messageQuantum = 128 << 10
)

// session is one connection. Senders only queue; one goroutine writes what
// has gathered, so a peer that does not read blocks nobody else.
type session struct {
	mesh     *Mesh
	peer     *peer
	via      string   // The node that forwards it, or "".
	socket   net.Conn // Nil in the one that stands for none. The peer's mutex guards it.
	began    time.Time
	ctx      context.Context
	close    context.CancelFunc
	replaced chan struct{} // Closed when the next session has started.
	reading  sync.WaitGroup
	queued   wake.Signal

	heard   atomic.Bool // Since the last tick.
	suspect atomic.Bool // By the failure detector's last verdict.
	unheard atomic.Bool // The peer has said that it hears nothing.

	mu           sync.Mutex
	urgent       []byte       // Encoded frames: small requests and replies, and urgent messages. Each write begins with them all.
	messages     bytes.Buffer // Encoded frames.
	large        []frame      // Requests and replies that take turns, a part at a time.
	ticks        int
	spoke        bool // Since the last tick.
	heartbeatDue bool
	stopwatch    stopwatch
	lastCall     uint64
	outgoing     map[uint64]*outgoingCall
	incoming     map[uint64]*incomingCall
}

func newSession(p *peer, via string) *session {
	s := &session{
		mesh:     p.mesh,
		peer:     p,
		via:      via,
		began:    time.Now(),
		replaced: make(chan struct{}),
		queued:   wake.NewSignal(),
		outgoing: map[uint64]*outgoingCall{},
		incoming: map[uint64]*incomingCall{},
	}
	s.stopwatch.origin = s.began
	s.ctx, s.close = context.WithCancel(p.mesh.ctx)
	return s
}

func (s *session) start(conn *tls.Conn) {
	s.socket = conn.NetConn()
	limitUnsent(s.socket)
	// The TCP connection is closed, not the TLS one, whose farewell could block.
	context.AfterFunc(s.ctx, func() { conn.NetConn().Close() })
	s.reading.Add(1)
	s.mesh.running.Go(func() {
		defer s.reading.Done()
		defer s.close()
		s.mesh.cfg.Logger.Debug("a cluster link closed", "peer", s.peer.name, "cause", s.read(conn))
	})
	s.mesh.running.Go(func() {
		defer s.close()
		s.write(conn)
	})
}

func (s *session) isOpen() bool { return s.ctx.Err() == nil }

// silent reports whether the session is closed, or seems to carry nothing in one direction or both.
func (s *session) silent() bool {
	return !s.isOpen() || s.suspect.Load() && !s.heard.Load() || s.unheard.Load()
}

// closeAndDrain returns when no further message will come from this session.
func (s *session) closeAndDrain() {
	s.close()
	s.reading.Wait()
}

func (s *session) send(route Route, message []byte) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if !s.isOpen() || s.messages.Len() > maxBacklog {
		return false
	}
	s.messages.Grow(headerSize + len(message))
	s.messages.Write(frame{kind: kindMessage, route: route, body: message}.append(s.messages.AvailableBuffer()))
	s.spoke = true
	s.queued.Raise()
	return true
}

func (s *session) sendUrgent(route Route, message []byte) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.isOpen() {
		s.enqueue(frame{kind: kindMessage, route: route, body: message})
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

func (s *session) write(conn *tls.Conn) {
	defer s.discardQueue()
	var buffer []byte
	rate := func() uint64 { return deliveryRate(conn.NetConn()) }
	for {
		select {
		case <-s.queued:
		case <-s.ctx.Done():
			return
		}
		buffer = s.dequeue(buffer[:0])
		batch := buffer
		if len(batch) >= smallBatch && s.mesh.atVersion2() && worthCompressing(len(batch), s.peer.roundTrips.least(), rate) {
			batch = compress(batch)
		}
		if _, err := conn.Write(batch); err != nil {
			return
		}
		if cap(buffer) > maxIdleBuffer {
			buffer = nil
		}
	}
}

// dequeue trades an empty buffer for the urgent frames, a quantum of messages, and one part of a large body.
func (s *session) dequeue(empty []byte) []byte {
	s.mu.Lock()
	defer s.mu.Unlock()
	buffer := s.appendMessages(s.appendHeartbeat(s.urgent))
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

// appendMessages moves whole frames, and at least one if any waits. The caller holds mu.
func (s *session) appendMessages(batch []byte) []byte {
	waiting, size := s.messages.Bytes(), 0
	for size < min(len(waiting), messageQuantum) {
		size += headerSize + int(binary.BigEndian.Uint32(waiting[size:]))
	}
	batch = append(batch, s.messages.Next(size)...)
	if s.messages.Len() > 0 {
		s.queued.Raise()
	} else if s.messages.Cap() > maxIdleBuffer {
		s.messages = bytes.Buffer{}
	}
	return batch
}

// discardQueue frees memory: a closed session stays for as long as its peer is away.
func (s *session) discardQueue() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.urgent, s.messages, s.large = nil, bytes.Buffer{}, nil
}

// notingReader notes every read, so that a frame which is slow to arrive is a sign of life before it is whole.
type notingReader struct {
	io.Reader
	heard *atomic.Bool
}

func (r notingReader) Read(p []byte) (int, error) {
	size, err := r.Reader.Read(p)
	if size > 0 {
		r.heard.Store(true)
	}
	return size, err
}

func (s *session) read(conn io.Reader) error {
	defer s.discardRequests()
	frames := batchReader{frames: frameReader{source: bufio.NewReaderSize(notingReader{conn, &s.heard}, 16<<10)}}
	for {
		f, err := frames.next()
		if err != nil {
			return err
		}
		switch f.kind {
		case kindHeartbeat:
			s.receiveHeartbeat(f)
		case kindMessage:
			s.mesh.handler.Receive(s.peer.name, f.route, f.body)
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
