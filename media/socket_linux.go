package media

import (
	"errors"
	"net/netip"
	"os"
	"unsafe"

	"golang.org/x/sys/unix"

	"holdfast/internal/platform/dscp"
	"holdfast/internal/platform/sockaddr"
)

// readBatch is above what one port of a loaded node gathers in one window.
const readBatch = 64

// batchSocket is a non-blocking UDP socket, read with recvmmsg and written with sendmmsg.
type batchSocket struct {
	network *batchNetwork
	port    *port
	fd      int

	lastWindow  uint64
	kernelDrops uint32
}

// bindUDP sets no SO_REUSEPORT: a second node on this address must fail, not steal packets.
func bindUDP(address netip.AddrPort, mark uint8, floating bool) (fd int, err error) {
	host, port := address.Addr(), int(address.Port())
	family, local := unix.AF_INET6, unix.Sockaddr(&unix.SockaddrInet6{Addr: host.As16(), Port: port})
	if host.Is4() {
		family, local = unix.AF_INET, &unix.SockaddrInet4{Addr: host.As4(), Port: port}
	}
	fd, err = unix.Socket(family, unix.SOCK_DGRAM|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return 0, os.NewSyscallError("socket", err)
	}
	growBuffer(fd, unix.SO_RCVBUFFORCE, unix.SO_RCVBUF)
	growBuffer(fd, unix.SO_SNDBUFFORCE, unix.SO_SNDBUF)
	if host.Is6() {
		err = unix.SetsockoptInt(fd, unix.IPPROTO_IPV6, unix.IPV6_V6ONLY, 1)
	}
	if floating && err == nil {
		err = unix.SetsockoptInt(fd, unix.IPPROTO_IP, unix.IP_FREEBIND, 1)
	}
	if err == nil {
		err = errors.Join(dscp.Mark(fd, host, mark), unix.Bind(fd, local))
	}
	if err != nil {
		return 0, errors.Join(err, unix.Close(fd))
	}
	return fd, nil
}

// growBuffer goes past net.core.rmem_max or wmem_max if the process may, and else up to it.
func growBuffer(fd, forced, capped int) {
	if unix.SetsockoptInt(fd, unix.SOL_SOCKET, forced, socketBuffer) != nil {
		_ = unix.SetsockoptInt(fd, unix.SOL_SOCKET, capped, socketBuffer)
	}
}

// message is the kernel's struct mmsghdr.
type message struct {
	unix.Msghdr
	size uint32
}

// transfer is recvmmsg or sendmmsg. Neither blocks, so the scheduler need not be told.
func (s *batchSocket) transfer(call uintptr, messages []message) (int, unix.Errno) {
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

// reader is the memory of one recvmmsg, which a loop's sockets share.
type reader struct {
	messages [readBatch]message
	vectors  [readBatch]unix.Iovec
	sources  [readBatch]sockaddr.Raw
	buffers  [readBatch][bufferSize]byte
	packets  [readBatch]incoming
}

func (r *reader) init() {
	for i := range r.messages {
		r.vectors[i] = vector(r.buffers[i][:])
		r.messages[i].Iov = &r.vectors[i]
		r.messages[i].SetIovlen(1)
		r.messages[i].attach(&r.sources[i])
	}
}

// read returns the packets that wait, up to a batch. They are valid until the next read.
func (s *batchSocket) read() []incoming {
	r := &s.network.reader
	n, _ := s.transfer(unix.SYS_RECVMMSG, r.messages[:]) // After any error, the poller says if more waits.
	for i := range n {
		r.packets[i] = incoming{r.sources[i].Get(), r.buffers[i][:r.messages[i].size]}
		r.messages[i].attach(&r.sources[i]) // The kernel has changed the length.
	}
	if n == readBatch {
		s.countKernelDrops()
	}
	return r.packets[:n]
}

// drain spoils the packets of the last read.
func (s *batchSocket) drain() (drained int) {
	for drained < maxQueued {
		n := len(s.read())
		drained += n
		if n < readBatch {
			break
		}
	}
	return drained
}

// countKernelDrops is called after a full batch, since only a full queue drops.
// That spares each packet the control message of SO_RXQ_OVFL.
func (s *batchSocket) countKernelDrops() {
	var info [unix.SK_MEMINFO_VARS]uint32
	size := uint32(unsafe.Sizeof(info))
	_, _, errno := unix.RawSyscall6(unix.SYS_GETSOCKOPT, uintptr(s.fd), unix.SOL_SOCKET, unix.SO_MEMINFO,
		uintptr(unsafe.Pointer(&info)), uintptr(unsafe.Pointer(&size)), 0)
	if errno == 0 {
		s.network.loop.counters[droppedByKernel] += int(info[unix.SK_MEMINFO_DROPS] - s.kernelDrops)
		s.kernelDrops = info[unix.SK_MEMINFO_DROPS]
	}
}

// writer is the memory of one sendmmsg, which a loop's sockets share.
type writer struct {
	messages     [writeBatch]message
	vectors      [writeBatch][2]unix.Iovec
	destinations [writeBatch]sockaddr.Raw
}

func (s *batchSocket) write(packets []outgoing) (written int) {
	w := &s.network.writer
	for i := range packets {
		p, m, vectors := &packets[i], &w.messages[i], &w.vectors[i]
		w.destinations[i].Set(p.to)
		m.attach(&w.destinations[i])
		m.Iov = &vectors[0]
		if p.ownHeader {
			vectors[0], vectors[1] = vector(p.header[:]), vector(p.data[rtpHeaderSize:])
			m.SetIovlen(2)
		} else {
			vectors[0] = vector(p.data)
			m.SetIovlen(1)
		}
	}
	// sendmmsg stops before a message that fails, and names the error only if that is its first.
	for rest := w.messages[:len(packets)]; len(rest) > 0; {
		n, errno := s.transfer(unix.SYS_SENDMMSG, rest)
		if errno == unix.EAGAIN {
			break // The buffer is full, and voice that waits is of no use.
		}
		written += n
		rest = rest[max(n, 1):]
	}
	return written
}

func vector(b []byte) unix.Iovec {
	v := unix.Iovec{Base: unsafe.SliceData(b)}
	v.SetLen(len(b))
	return v
}

func (m *message) attach(a *sockaddr.Raw) { m.Name, m.Namelen = &a[0], uint32(len(a)) }
