package transport

import (
	"errors"
	"net"
	"net/netip"
	"os"
	"sync"
	"syscall"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"holdfast/internal/platform/sockaddr"
)

// datagramSocket stays out of the runtime's poller, which would wake for each datagram that
// comes or goes. The runtime watches a poller of the socket's own, which is armed only while its reader waits.
type datagramSocket struct {
	poller *os.File
	waits  syscall.RawConn
	// polled is the socket's descriptor, for wait. That needs no lock, because close waits for the poller first.
	polled int

	mu sync.RWMutex // Held to use the descriptor, so that it is not closed and reused meanwhile.
	fd int
}

// newDatagramSocket takes the connection over.
func newDatagramSocket(conn *net.UDPConn) (*datagramSocket, error) {
	defer conn.Close()
	s := &datagramSocket{fd: -1}
	raw, err := conn.SyscallConn()
	if err != nil {
		return nil, err
	}
	failed := raw.Control(func(fd uintptr) { s.fd, err = unix.FcntlInt(fd, unix.F_DUPFD_CLOEXEC, 0) })
	if failed != nil || err != nil {
		return nil, errors.Join(failed, err)
	}
	s.polled = s.fd
	poller, err := unix.EpollCreate1(unix.EPOLL_CLOEXEC)
	if err == nil {
		disarmed := &unix.EpollEvent{Events: unix.EPOLLONESHOT}
		err = errors.Join(unix.SetNonblock(poller, true), unix.EpollCtl(poller, unix.EPOLL_CTL_ADD, s.fd, disarmed))
		s.poller = os.NewFile(uintptr(poller), "sip")
	}
	if err == nil {
		s.waits, err = s.poller.SyscallConn()
	}
	if err != nil {
		return nil, errors.Join(err, s.close())
	}
	return s, nil
}

func (s *datagramSocket) close() error {
	err := s.poller.Close() // It ends a wait.
	s.mu.Lock()
	defer s.mu.Unlock()
	err, s.fd = errors.Join(err, unix.Close(s.fd)), -1
	return err
}

// wait returns when there is something to read, or the socket is closed.
func (s *datagramSocket) wait() {
	armed := false
	_ = s.waits.Read(func(poller uintptr) bool { // It fails once the socket is closed.
		event := unix.EpollEvent{Events: unix.EPOLLIN | unix.EPOLLONESHOT}
		if armed {
			n, _, _ := unix.RawSyscall6(unix.SYS_EPOLL_PWAIT, poller, uintptr(unsafe.Pointer(&event)), 1, 0, 0, 0)
			return n != 0
		}
		armed = true
		return unix.EpollCtl(int(poller), unix.EPOLL_CTL_MOD, s.polled, &event) != nil
	})
}

// read and write never block, so they use raw system calls, which do not involve the scheduler.
func (s *datagramSocket) read(buffer []byte) (n int, from netip.AddrPort, found bool) {
	s.mu.RLock()
	defer s.mu.RUnlock()
	var source sockaddr.Raw
	size := uint32(len(source))
	got, _, errno := unix.RawSyscall6(unix.SYS_RECVFROM, uintptr(s.fd), uintptr(unsafe.Pointer(&buffer[0])), uintptr(len(buffer)), 0,
		uintptr(unsafe.Pointer(&source)), uintptr(unsafe.Pointer(&size)))
	return int(got), source.Get(), errno == 0
}

func (s *datagramSocket) write(data []byte, to netip.AddrPort) error {
	if !to.IsValid() {
		return unix.EDESTADDRREQ
	}
	s.mu.RLock()
	defer s.mu.RUnlock()
	var destination sockaddr.Raw
	destination.Set(to)
	if _, _, errno := unix.RawSyscall6(unix.SYS_SENDTO, uintptr(s.fd), uintptr(unsafe.Pointer(unsafe.SliceData(data))), uintptr(len(data)), 0,
		uintptr(unsafe.Pointer(&destination)), uintptr(len(destination))); errno != 0 {
		return errno
	}
	return nil
}

// lag returns how long ago the kernel received the datagram that was read last.
func (s *datagramSocket) lag(now time.Time) time.Duration {
	s.mu.RLock()
	defer s.mu.RUnlock()
	var stamp unix.Timeval
	if _, _, errno := unix.RawSyscall(unix.SYS_IOCTL, uintptr(s.fd), unix.SIOCGSTAMP, uintptr(unsafe.Pointer(&stamp))); errno != 0 {
		return 0
	}
	return now.Sub(time.Unix(stamp.Unix()))
}
