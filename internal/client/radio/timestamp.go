package radio

import (
	"errors"
	"net"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

// Arrival times come from the kernel, so that they do not include the wait for a busy
// process to read its socket. A thousand radios can then time a server that shares their cores.

// stampSpace has room for one control message with a timeval.
const stampSpace = 64

func stampArrivals(conn *net.UDPConn) error {
	raw, err := conn.SyscallConn()
	if err != nil {
		return err
	}
	var refused error
	err = raw.Control(func(fd uintptr) { refused = unix.SetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_TIMESTAMP, 1) })
	return errors.Join(err, refused)
}

// arrival returns the time in a datagram's control message, or else the present.
func arrival(control []byte) time.Time {
	var stamp unix.Timeval
	if len(control) < unix.CmsgLen(int(unsafe.Sizeof(stamp))) {
		return time.Now()
	}
	copy(unsafe.Slice((*byte)(unsafe.Pointer(&stamp)), unsafe.Sizeof(stamp)), control[unix.CmsgLen(0):])
	return time.Unix(stamp.Unix())
}
