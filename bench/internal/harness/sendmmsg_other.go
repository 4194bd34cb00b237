//go:build !linux

package harness

import (
	"context"
	"errors"
	"net/netip"
	"time"
)

// BareFanOut works only on Linux.
func BareFanOut(context.Context, netip.Addr, [][]netip.AddrPort, int) (time.Duration, error) {
	return 0, errors.New("sendmmsg needs Linux")
}
