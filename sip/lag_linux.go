package sip

import (
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

// lagOf returns how long ago the kernel received the datagram that was last read from a socket.
func lagOf(fd int, now time.Time) time.Duration {
	var stamp unix.Timeval
	if _, _, errno := unix.RawSyscall(unix.SYS_IOCTL, uintptr(fd), unix.SIOCGSTAMP, uintptr(unsafe.Pointer(&stamp))); errno != 0 {
		return 0
	}
	return now.Sub(time.Unix(stamp.Unix()))
}
