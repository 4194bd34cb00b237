package link

import (
	"net"
	"syscall"

	"golang.org/x/sys/unix"
)

// maxUnsent is how much the kernel may hold that it has not begun to send. At 10 Mbit/s it is 13 ms.
const maxUnsent = 16 << 10

// limitUnsent keeps a backlog out of the kernel, where urgent frames could not pass it, and it could
// not be compressed as one. Without it the link is only less fair, so errors are ignored.
func limitUnsent(conn net.Conn) {
	control(conn, func(fd int) { _ = unix.SetsockoptInt(fd, unix.IPPROTO_TCP, unix.TCP_NOTSENT_LOWAT, maxUnsent) })
}

// control does nothing if the connection is closed, or nil.
func control(conn net.Conn, use func(fd int)) {
	tcp, ok := conn.(syscall.Conn)
	if !ok {
		return
	}
	if raw, err := tcp.SyscallConn(); err == nil {
		_ = raw.Control(func(fd uintptr) { use(int(fd)) })
	}
}
