package media

import "net/netip"

const (
	// maxPacket is above what fits an Ethernet frame. Buffers have room for more,
	// so that a datagram which was cut short is seen to be too long.
	maxPacket  = 2000
	bufferSize = 2048

	// writeBatch bounds how long a loop stays in one system call: under a millisecond.
	writeBatch = 128

	// socketBuffer is asked for in each direction: a few voice frames for each member
	// of a group of a thousand, who share one lane. The kernel commits it only as needed.
	socketBuffer = 4 << 20
	// maxQueued is more packets than such a buffer holds. It ends a drain that a flood keeps feeding.
	maxQueued = socketBuffer / 128
)

// network is a loop's way to the operating system.
type network interface {
	// listen binds p, and from then on passes its packets to loop.receive.
	listen(p *port) (socket, error)
	// wake has loop.onWake called soon. It does not block.
	wake()
	// close closes the sockets. After it, the loop is not called again.
	close() error
}

// socket is a bound port. Only the loop uses it.
type socket interface {
	// write sends at most writeBatch packets, skips those that fail, and returns how many went.
	write(packets []outgoing) int
	// drain discards all that waits to be read, and returns how many packets that was.
	drain() int
}

type incoming struct {
	from netip.AddrPort
	data []byte
}

type outgoing struct {
	to   netip.AddrPort
	data []byte
	// header is sent in place of the start of data, if ownHeader is set.
	header    [rtpHeaderSize]byte
	ownHeader bool
}
