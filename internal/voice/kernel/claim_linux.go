package kernel

import (
	"fmt"
	"io"
	"net"
	"net/netip"
)

func filterName(media netip.AddrPort) string { return "holdfast/" + media.String() }

// claim tells a running node's filter from a dead one's. An abstract socket belongs
// to the network namespace, as the filter does, but unlike the filter it ends with its process.
func claim(media netip.AddrPort) (io.Closer, error) {
	held, err := net.ListenPacket("unixgram", "@"+filterName(media))
	if err != nil {
		return nil, fmt.Errorf("another node on this host may have the media address %s: %w", media, err)
	}
	return held, nil
}
