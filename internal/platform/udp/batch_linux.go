package udp

import (
	"net/netip"
	"unsafe"

	"golang.org/x/sys/unix"
)

// message is the kernel's struct mmsghdr.
type message struct {
	unix.Msghdr
	size uint32
}

func (m *message) attach(a *sockaddr) { m.Name, m.Namelen = &a[0], uint32(len(a)) }

func vector(b []byte) unix.Iovec {
	v := unix.Iovec{Base: unsafe.SliceData(b)}
	v.SetLen(len(b))
	return v
}

// transfer is recvmmsg or sendmmsg.
func (s *Socket) transfer(call uintptr, messages []message) (int, unix.Errno) {
	for {
		n, _, errno := unix.RawSyscall6(call, uintptr(s.fd), uintptr(unsafe.Pointer(&messages[0])), uintptr(len(messages)), 0, 0, 0)
		if errno == 0 {
			return int(n), 0
		}
		if errno != unix.EINTR {
			return 0, errno
		}
	}
}

// Reader is the memory of one recvmmsg. One goroutine may use it for any number of sockets.
type Reader struct {
	messages []message
	sources  []sockaddr
	buffers  []byte
	size     int
}

// NewReader returns one that reads up to count datagrams at a time, and cuts each short at size bytes.
func NewReader(count, size int) *Reader {
	r := &Reader{messages: make([]message, count), sources: make([]sockaddr, count), buffers: make([]byte, count*size), size: size}
	for i := range r.messages {
		r.messages[i].Iov = new(vector(r.buffers[i*size:][:size]))
		r.messages[i].SetIovlen(1)
		r.messages[i].attach(&r.sources[i])
	}
	return r
}

// Read reads the datagrams that wait, up to a batch, and returns their number. After an error that is 0, and a Poller says if more wait.
func (r *Reader) Read(s *Socket) int {
	n, _ := s.transfer(unix.SYS_RECVMMSG, r.messages)
	for i := range n {
		r.messages[i].attach(&r.sources[i]) // The kernel has changed the length.
	}
	return n
}

// Datagram returns one of those that were read last. Its data is valid until the next Read.
func (r *Reader) Datagram(i int) (from netip.AddrPort, data []byte) {
	return r.sources[i].get(), r.buffers[i*r.size:][:r.messages[i].size:r.size]
}

// Writer is the memory of one sendmmsg. One goroutine may use it for any number of sockets.
type Writer struct {
	messages     []message
	vectors      [][2]unix.Iovec
	destinations []sockaddr
	added        int
}

// NewWriter returns one to which count datagrams may be added before each Flush.
func NewWriter(count int) *Writer {
	w := &Writer{messages: make([]message, count), vectors: make([][2]unix.Iovec, count), destinations: make([]sockaddr, count)}
	for i := range w.messages {
		w.messages[i].Iov = &w.vectors[i][0]
		w.messages[i].attach(&w.destinations[i])
	}
	return w
}

// Add adds a datagram that consists of head and then tail, which may be empty. Neither is copied.
func (w *Writer) Add(to netip.AddrPort, head, tail []byte) {
	i := w.added
	w.added++
	w.destinations[i].set(to)
	w.vectors[i][0] = vector(head)
	if len(tail) == 0 {
		w.messages[i].SetIovlen(1)
		return
	}
	w.vectors[i][1] = vector(tail)
	w.messages[i].SetIovlen(2)
}

// Flush sends what was added, and returns how many datagrams went. It skips those that fail, and drops the rest once the
// socket's buffer is full.
func (w *Writer) Flush(s *Socket) (sent int) {
	// sendmmsg stops before a message that fails, and names the error only if that is its first.
	for rest := w.messages[:w.added]; len(rest) > 0; {
		n, errno := s.transfer(unix.SYS_SENDMMSG, rest)
		if errno == unix.EAGAIN {
			break
		}
		sent += n
		rest = rest[max(n, 1):]
	}
	w.added = 0
	return sent
}
