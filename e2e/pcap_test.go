package e2e

import (
	"holdfast/internal/client/radio"
	"holdfast/internal/operator/trace"
)

// pcap returns a capture file with a frame for each datagram.
func pcap(datagrams []radio.Datagram) []byte {
	file := trace.PcapHeader()
	for _, d := range datagrams {
		file = trace.AppendPcap(file, d.At, d.From, d.To, d.Data)
	}
	return file
}
