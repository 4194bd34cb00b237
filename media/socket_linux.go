package media

import "holdfast/internal/platform/udp"

// readBatch is above what one port of a loaded node gathers in one window.
const readBatch = 64

// batchSocket is a port that is read with recvmmsg and written with sendmmsg.
type batchSocket struct {
	network *batchNetwork
	port    *port
	socket  *udp.Socket

	lastWindow  uint64
	kernelDrops uint32
}

// read returns the packets that wait, up to a batch. They are valid until the next read of any of the loop's sockets.
func (s *batchSocket) read() []incoming {
	reader := s.network.reader
	packets := s.network.packets[:reader.Read(s.socket)]
	for i := range packets {
		packets[i].from, packets[i].data = reader.Datagram(i)
	}
	if len(packets) == readBatch {
		s.countKernelDrops()
	}
	return packets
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
	drops, known := s.socket.Drops()
	if known {
		s.network.loop.counters[droppedByKernel] += int(drops - s.kernelDrops)
		s.kernelDrops = drops
	}
}

// write drops what a full buffer has no room for, since voice that waits is of no use.
func (s *batchSocket) write(packets []outgoing) (written int) {
	writer := s.network.writer
	for i := range packets {
		p := &packets[i]
		if p.ownHeader {
			writer.Add(p.to, p.header[:], p.data[rtpHeaderSize:])
		} else {
			writer.Add(p.to, p.data, nil)
		}
	}
	return writer.Flush(s.socket)
}
