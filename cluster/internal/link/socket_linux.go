package link

import (
	"net"

	"golang.org/x/sys/unix"
)

// arrivals returns a number that rises when data reaches the kernel, in order or not. The count of all data
// segments would not do: it includes the repeats of a peer that hears no acknowledgement, and may have given us up.
func arrivals(conn net.Conn) (count uint64) {
	control(conn, func(fd int) {
		if info, err := unix.GetsockoptTCPInfo(fd, unix.IPPROTO_TCP, unix.TCP_INFO); err == nil {
			count = info.Bytes_received + uint64(info.Rcv_ooopack)
		}
	})
	return count
}

// deliveryRate returns the bytes a second that the connection has lately been seen to carry, or 0. It may be able to carry more.
func deliveryRate(conn net.Conn) (rate uint64) {
	control(conn, func(fd int) {
		if info, err := unix.GetsockoptTCPInfo(fd, unix.IPPROTO_TCP, unix.TCP_INFO); err == nil {
			rate = info.Delivery_rate
		}
	})
	return rate
}
