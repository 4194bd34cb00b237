package phones

import (
	"errors"
	"syscall"

	"golang.org/x/sys/unix"
)

// onDevice keeps a socket that has every address from being reached by any other device. With "", it is reached by all.
func onDevice(name string) func(_, _ string, raw syscall.RawConn) error {
	return func(_, _ string, raw syscall.RawConn) (err error) {
		failed := raw.Control(func(fd uintptr) {
			if unix.SetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, socketBuffer) != nil {
				_ = unix.SetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_RCVBUF, socketBuffer) // As much as is allowed.
			}
			err = unix.BindToDevice(int(fd), name)
		})
		return errors.Join(failed, err)
	}
}
