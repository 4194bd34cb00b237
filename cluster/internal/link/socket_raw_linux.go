package link

import (
	"io"
	"net"
	"os"
	"syscall"
	"unsafe"

	"golang.org/x/sys/unix"
)

// rawSocket reads and writes with raw system calls. The socket never blocks, so the scheduler need not know of them.
// Told of one on a node that was idle, it wakes its monitor thread, which costs more than the call.
type rawSocket struct {
	*net.TCPConn
	raw syscall.RawConn
}

// withRawCalls returns a connection that behaves as conn does.
func withRawCalls(conn net.Conn) net.Conn {
	tcp, ok := conn.(*net.TCPConn)
	if !ok {
		return conn
	}
	raw, err := tcp.SyscallConn()
	if err != nil {
		return conn
	}
	return &rawSocket{tcp, raw}
}

func (s *rawSocket) Read(p []byte) (n int, _ error) {
	var errno syscall.Errno
	err := s.raw.Read(func(fd uintptr) bool {
		n, errno = transfer(unix.SYS_RECVFROM, fd, p, 0)
		return errno != unix.EAGAIN
	})
	switch {
	case err != nil:
		return 0, err
	case errno != 0:
		return 0, s.failure("read", errno)
	case n == 0 && len(p) > 0:
		return 0, io.EOF
	}
	return n, nil
}

func (s *rawSocket) Write(p []byte) (written int, _ error) {
	var errno syscall.Errno
	err := s.raw.Write(func(fd uintptr) bool {
		for errno = 0; errno == 0 && written < len(p); {
			var n int
			n, errno = transfer(unix.SYS_SENDTO, fd, p[written:], unix.MSG_NOSIGNAL)
			written += n
		}
		return errno != unix.EAGAIN
	})
	if err == nil && errno != 0 {
		err = s.failure("write", errno)
	}
	return written, err
}

// failure has the form that package net gives its errors.
func (s *rawSocket) failure(operation string, errno syscall.Errno) error {
	return &net.OpError{Op: operation, Net: "tcp", Source: s.LocalAddr(), Addr: s.RemoteAddr(), Err: os.NewSyscallError(operation, errno)}
}

func transfer(call, fd uintptr, p []byte, flags uintptr) (int, syscall.Errno) {
	for {
		n, _, errno := unix.RawSyscall6(call, fd, uintptr(unsafe.Pointer(unsafe.SliceData(p))), uintptr(len(p)), flags, 0, 0)
		switch errno {
		case 0:
			return int(n), 0
		case unix.EINTR:
		default:
			return 0, errno
		}
	}
}
