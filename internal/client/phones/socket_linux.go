package phones

import (
	"errors"
	"syscall"

	"golang.org/x/sys/unix"
)

// onLoopback keeps a socket that has every address from being reached by the network.
func onLoopback(_, _ string, raw syscall.RawConn) (err error) {
	failed := raw.Control(func(fd uintptr) {
		if unix.SetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, socketBuffer) != nil {
			_ = unix.SetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_RCVBUF, socketBuffer) // As much as is allowed.
		}
		err = unix.BindToDevice(int(fd), "lo")
	})
	return errors.Join(failed, err)
}
