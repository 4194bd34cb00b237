//go:build !linux

package main

import (
	"context"
	"errors"
	"net/netip"
	"time"
)

func bareFanOut(context.Context, [][]netip.AddrPort, int) (time.Duration, error) {
	return 0, errors.New("sendmmsg needs Linux")
}
